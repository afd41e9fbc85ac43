import numpy as np
import pytest

from tests.rig.servers import Receiver, Redis, Service, until


@pytest.fixture(scope="module")
def raised(sinks, linear):
    """Alarms for a dead sink, and for one that refuses twice and has since taken as many."""
    refusals = iter([(500, {}), (429, {"retry-after": "2"})])
    sinks.flaky.answer = lambda _: next(refusals, (200, {}))
    sample = np.random.default_rng(0).normal(size=100)
    sinks.service.calibrate("flaky", sample, after_alarm="restart", **linear)
    alarms = sinks.service.send("flaky", [9.0] * 10)["alarms"]
    until(lambda: len(sinks.flaky.events("flaky")) >= len(alarms))
    return alarms


def test_refused_events_arrive_in_order(sinks, raised):
    assert [event["data"] for event in sinks.flaky.events("flaky")] == raised != []


@pytest.mark.usefixtures("raised")
def test_a_retry_keeps_the_events_id(sinks):
    first, second, third = sinks.flaky.requests[:3]
    assert len({each.headers["webhook-id"] for each in (first, second, third)}) == 1


@pytest.mark.usefixtures("raised")
def test_a_retry_waits_as_long_as_the_sink_asks(sinks):
    _, second, third = sinks.flaky.requests[:3]
    assert third.at - second.at >= 2


def test_events_wait_for_a_dead_sink(sinks, raised):
    assert sinks.service.get("/v1/sinks")["sinks"][0]["waiting"] == len(raised)


@pytest.mark.usefixtures("raised")
def test_a_dead_sink_is_logged_by_its_name_and_not_its_url(sinks):
    assert until(lambda: "Sink dead did not take" in sinks.service.output)
    assert "hidden-path" not in sinks.service.output


def test_a_turn_that_outlasts_its_lease_is_not_taken_by_another_worker(tmp_path, linear, random):
    with Receiver() as slow, Service(tmp_path, "--workers", 2, "--slack", slow.url) as service:
        service.calibrate("s", random.normal(size=100), after_alarm="restart", **linear)
        raised = service.send("s", [9.0] * 16)["alarms"]
        until(lambda: not service.get("/v1/sinks")["sinks"][0]["waiting"])
        assert len(slow.requests) == len(raised) > 6


def test_an_invalid_alert_does_not_stop_the_others_being_repeated(tmp_path, linear, random):
    """Alertmanager answers 400 if any alert is invalid. Silent streams come in a later request."""
    with Redis(tmp_path) as server, Receiver() as alertmanager:
        with Service(tmp_path, "--redis-url", server.url) as service:
            service.calibrate("loud", random.normal(size=100), **linear)
            service.calibrate("quiet", random.normal(size=100), silence="1s", **linear)
            service.send("loud", [9.0] * 5)
            until(lambda: service.status("quiet")["status"] == "silent")
        alertmanager.answer = lambda alerts: (
            400 if alerts[0]["labels"]["stream"] == "loud" else 200,
            {},
        )
        # The sink is new, so it is owed no event and hears only the repeats.
        with Service(tmp_path, "--redis-url", server.url, "--alertmanager", alertmanager.url):
            ((alert,), *_) = until(alertmanager.events, 20)
    assert alert["labels"]["stream"] == "quiet"
