"""Every page's commands, run in order against real servers. The pages' own output blocks are the assertions.

A page with a test of its own here also has effects that its commands do not print.
"""

import contextlib
import time
import tomllib
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

from tests.manual import monitoring
from tests.manual.pages import PAGES, blocks_of
from tests.manual.reader import SERVE, Reader
from tests.rig.servers import Receiver, until

pytestmark = pytest.mark.slow

PROMETHEUS, HOST, NOTIFY, ON_CALL, TUNING, PRODUCTION = OWN_TESTS = [
    f"docs/guides/{name}.md"
    for name in ("prometheus", "host", "notify", "on-call", "tuning", "production")
]
RUNNABLE = [p for p in PAGES if any(b.kind in ("sh", "serve", "python") for b in blocks_of(p))]


@pytest.fixture(scope="module")
def existing(tmp_path_factory, program):
    for name in ("bash", "curl", "jq", "prometheus", "promtool"):
        program(name)
    directory = tmp_path_factory.mktemp("monitoring")
    with monitoring.running(directory, program("prometheus-alertmanager")) as servers:
        yield servers


@pytest.fixture(scope="module")
def webhook():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def reader(tmp_path_factory, existing, webhook):
    """Has a service running, for the pages that take one for granted."""
    addresses = existing.addresses | {
        "https://hooks.example.com/tocsin": webhook.url,
        "https://tocsin.example.com": f"{webhook.url}/public",
    }
    with contextlib.closing(Reader(tmp_path_factory.mktemp("reader"), addresses)) as shared:
        shared.save("tocsin.toml", "")
        shared.serve(SERVE)
        yield shared


@pytest.fixture(scope="module")
def watching(tmp_path_factory, existing):
    """The Prometheus guide, followed to its end. Then the shop begins to fail."""
    with contextlib.closing(Reader(tmp_path_factory.mktemp("queries"), existing.addresses)) as own:
        printed = own.follow(PROMETHEUS)
        until(lambda: all(q["taught"] for q in own.service.get("/v1/queries")["queries"]), 180)
        fleet = own.service.get("/v1/fleet")
        existing.application.failing_since = time.time()
        yield SimpleNamespace(
            service=own.service, directory=own.directory, printed=printed, fleet=fleet
        )


def test_init_finds_the_services_signals(watching):
    queries = tomllib.loads((watching.directory / "tocsin.toml").read_text())["queries"]
    assert [each["name"] for each in queries] == ["traffic", "errors", "latency", "latency_by_pod"]


def test_the_replay_of_a_day_with_deploys_has_no_alarm(watching):
    assert watching.printed.count(": no alarms in 2 series") == 4, watching.printed
    assert "errors{service=" in (watching.directory / "report.html").read_text()


def test_every_series_is_watched_from_the_start(watching):
    fleet = watching.fleet
    assert (fleet["streams"]["ok"], fleet["groups"]["ok"], fleet["queries"]) == (6, 2, [])


@pytest.mark.parametrize("page", [page for page in RUNNABLE if page not in OWN_TESTS])
def test_a_page_prints_what_it_shows(reader, page):
    assert reader.follow(page)


def test_a_host_that_was_taught_alarms_and_names_the_member(reader, existing):
    reader.follow(HOST)
    assert "It watches 3 members" in (reader.directory / "hosts.html").read_text()
    live = monitoring.host(existing.began + 60 * np.arange(1, 10), seed=1)
    reader.service.write(
        *(
            (labels | {"site": "north"}, values + 20 * (labels["__name__"] == "node_load1"), times)
            for labels, values, times in live
        )
    )
    (group,) = reader.service.get("/v1/groups", q="db1")["groups"]
    assert group["alarm"]["members"][0]["stream"].startswith("node_load1")


def test_the_drill_reaches_the_webhook(reader, webhook):
    reader.follow(NOTIFY)
    events = until(lambda: len(events := webhook.events("drill")) >= 2 and events)
    assert [event["type"] for event in events] == ["alarm.raised", "alarm.resolved"]


def test_the_deploy_is_noted_and_the_maintenance_is_over(reader):
    reader.follow(ON_CALL)
    notes = reader.service.get("/v1/annotations", stream="shop.latency", kind="note")
    assert [note["text"] for note in notes["annotations"]] == ["deploy 4f2a"]
    (window,) = reader.service.get("/v1/maintenance")["windows"]
    assert datetime.fromisoformat(window["end"]) <= datetime.now(UTC)


def test_the_tamed_stream_alarms_only_for_a_large_rise(reader, random):
    reader.follow(TUNING)

    def raised(level):
        values = random.normal(np.repeat([100, level], [50, 40]), 2)
        return [alarm["target"] for alarm in reader.service.send("queue.depth", values)["alarms"]]

    until(lambda: reader.service.metric("tocsin_refit_backlog") == 0, 180)
    assert (raised(20), raised(140)) == ([], [])
    assert raised(200)


@pytest.mark.usefixtures("existing")
def test_production_is_guarded_and_takes_the_new_file(tmp_path):
    with contextlib.closing(Reader(tmp_path)) as own:
        own.follow(PRODUCTION)
        assert own.service.http.get("/v1/streams", headers={"authorization": ""}).status_code == 401
        assert own.service.post("/-/reload")["changes"] == []


def test_an_address_with_no_stand_in_is_refused(tmp_path):
    with pytest.raises(AssertionError, match="No test server is at http://localhost:9090"):
        Reader(tmp_path).here("tocsin init --prometheus http://localhost:9090")


def test_a_live_spike_of_errors_alarms_once_with_the_services_labels(watching, existing):
    """It is last, so that the other tests run while it waits for the queries' next minute."""
    service = watching.service
    (alert,) = until(existing.alerts, 200)
    labels = alert["labels"]
    assert (labels["service"], labels["stream"]) == ("shop", 'errors{service="shop"}')
    (alarm,) = service.get("/v1/alarms")["alarms"]
    until(
        lambda: all(
            q["last_step"] >= alarm["timestamp"] for q in service.get("/v1/queries")["queries"]
        )
    )
    assert len(service.get("/v1/alarms")["alarms"]) == len(existing.alerts()) == 1
