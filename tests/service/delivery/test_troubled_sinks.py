"""Sinks that are dead, slow, limited, gone or untrusted, each chosen by a stream's first word."""

import contextlib
import json
import ssl
import time
from types import SimpleNamespace

import numpy as np
import pytest

from service.config import Sink
from service.store import keys
from service.store.breaker import Breaker
from service.store.outbox import Outbox
from tests.rig.certificates import self_signed
from tests.rig.connections import connected, remind
from tests.rig.servers import Receiver, Redis, Service, until
from tests.service.cli.command import tocsin

GIVE_UP, KEPT = 3, 8
PLAIN = ("dead", "old", "picky", "full", "legacy", "limited", "busy", "gone", "slow")
SAMPLE = np.random.default_rng(0).normal(size=100)


@pytest.fixture(scope="module")
def rig(tmp_path_factory, program, linear):
    directory = tmp_path_factory.mktemp("troubled")
    certificate, key = self_signed(program("openssl"), directory)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with contextlib.ExitStack() as stack:
        hooks = {name: stack.enter_context(Receiver()) for name in (*PLAIN, "tls")}
        listener = hooks["tls"]._server
        listener.socket = context.wrap_socket(listener.socket, server_side=True)
        secure = hooks["tls"].url.replace("http:", "https:")
        sinks = {name: f'url = "{hooks[name].url}"' for name in PLAIN} | {
            "untrusted": f'url = "{secure}"',
            "trusted": f'url = "{secure}"\nca_file = "{certificate}"',
        }
        config = f'limits = {{ give_up = "{GIVE_UP}s", failed_kept = {KEPT} }}\n' + "".join(
            f'[[sinks]]\nname = "{name}"\nstreams = "{name}*"\n{fields}\n'
            for name, fields in sinks.items()
        )
        redis = stack.enter_context(Redis(directory))
        service = Service(directory, "--redis-url", redis.url, "--workers", 2, config=config)
        stack.enter_context(service)

        def alarms(stream, count):
            service.calibrate(stream, SAMPLE, after_alarm="restart", **linear)
            raised = []
            while len(raised) < count:
                raised += service.send(stream, [9.0])["alarms"]
            return raised

        def alarm_at_once(streams):
            for stream in streams:
                service.calibrate(stream, SAMPLE, **linear)
            service.post("/v1/observations", [{"stream": s, "value": 9.0} for s in streams] * 5)

        yield SimpleNamespace(
            service=service,
            redis=redis.client,
            redis_url=redis.url,
            alarms=alarms,
            alarm_at_once=alarm_at_once,
            status=lambda sink: {s["name"]: s for s in service.get("/v1/sinks")["sinks"]}[sink],
            failed=lambda sink: service.get(f"/v1/sinks/{sink}/failed")["events"],
            **hooks,
        )
    assert "Traceback" not in service.output


def ids(failed):
    return [each["event"]["data"]["id"] for each in failed]


@pytest.fixture(scope="module", autouse=True)
def slowly_answered(rig):
    """An alarm whose receiver takes 12 seconds, which pass while the other tests run."""
    arrivals = []

    def answer(event):
        arrivals.append(event)
        time.sleep(12)
        return 200, {}

    rig.slow.answer = answer
    rig.alarms("slow", 1)
    return arrivals


def test_the_events_of_a_dead_sink_age_together(rig):
    rig.dead.answer = lambda _: (500, {})
    raised = rig.alarms("dead", 5)
    until(lambda: rig.failed("dead"))
    assert until(lambda: ids(rig.failed("dead")) == [a["id"] for a in raised], 2 * GIVE_UP)


def test_an_old_event_that_is_resent_is_tried_again_more_than_once(rig):
    rig.old.answer = lambda _: (500, {})
    (old,) = rig.alarms("old", 1)
    until(lambda: rig.old.requests and time.time() > rig.old.requests[0].at + GIVE_UP / 2)
    rig.alarms("old", 1)  # keeps the stream's trouble going
    until(lambda: rig.failed("old"))
    refusals = [(500, {})]
    rig.old.answer = lambda event: (
        (500, {}) if event["data"] != old else refusals.pop() if refusals else (200, {})
    )
    rig.service.post("/v1/sinks/old/resend")
    assert until(rig.old.events, 20)[0]["data"] == old


def test_an_imported_old_event_does_not_take_on_the_age_of_the_one_before(rig):
    for n, year in enumerate((2020, 2010)):
        event = json.dumps({"timestamp": f"{year}-01-01T00:00:00Z"})
        rig.redis.zadd(keys.outbox(keys.shard_of("s"), "imported"), {f"s\0{n:015d}\0{event}": 0})

    async def second(connection):
        outbox = Outbox(connection, "imported", KEPT)
        await outbox.retry(await outbox.next("s"), time.time(), time.time())
        return await outbox.next("s", await outbox.next("s"), "HTTP 500")

    assert connected(rig.redis_url, second).failing_since is None


@pytest.mark.parametrize("status", [400, 413, 422])
def test_a_refused_message_blocks_none_behind_it(rig, status):
    rig.picky.answer = lambda event: (status if event["data"]["id"].endswith("-0") else 200, {})
    stream = f"picky{status}"
    first, second = rig.alarms(stream, 2)
    assert until(lambda: rig.picky.events(stream))[0]["data"] == second
    tries = [each for each in rig.picky.requests if each.status == status]
    assert (len(tries), first["id"] in ids(rig.failed("picky"))) == (3, True)


class TestTheFailedList:
    @pytest.fixture(scope="class")
    @classmethod
    def raised(cls, rig):
        rig.full.answer = lambda _: (410, {})
        raised = rig.alarms("full", KEPT + 3)
        until(lambda: not rig.status("full")["waiting"])
        return raised

    def test_the_newest_are_kept(self, rig, raised):
        assert ids(rig.failed("full")) == [alarm["id"] for alarm in raised[3:]]

    @pytest.mark.usefixtures("raised")
    def test_those_dropped_are_counted(self, rig):
        assert rig.status("full")["discarded"] == 3

    @pytest.mark.usefixtures("raised")
    def test_one_can_be_deleted(self, rig):
        first, *rest = rig.failed("full")
        answer = rig.service.http.delete("/v1/sinks/full/failed", params={"id": first["id"]})
        assert (answer.json(), rig.failed("full")) == ({"deleted": 1}, rest)

    @pytest.mark.usefixtures("raised")
    def test_all_can_be_deleted(self, rig):
        rig.service.http.delete("/v1/sinks/full/failed")
        assert rig.failed("full") == []

    def test_entries_with_no_recorded_order_are_dropped_oldest_first(self, rig):
        key = keys.failed(keys.shard_of("legacy"), "legacy")
        for n in range(KEPT):
            event = json.dumps({"type": "alarm.raised", "data": {"id": str(n)}})
            rig.redis.zadd(key, {f"z{KEPT - n}\0{n:015d}\0{event}\0HTTP 500": 0})
        rig.redis.hincrby(keys.totals(keys.shard_of("legacy")), "sequence", KEPT)
        rig.legacy.answer = lambda _: (410, {})
        (alarm,) = rig.alarms("legacy", 1)
        until(lambda: not rig.status("legacy")["waiting"])
        assert set(ids(rig.failed("legacy"))) == {alarm["id"], *map(str, range(1, KEPT))}


class TestARateLimit:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def limited(cls, rig):
        rig.limited.answer = lambda _: (429, {"retry-after": "60"})
        rig.alarm_at_once([f"limited{i}" for i in range(20)])
        until(lambda: rig.limited.requests)

    def test_the_pause_shows_with_its_cause(self, rig):
        until(lambda: rig.status("limited")["paused_until"])
        assert rig.status("limited")["last_error"] == "HTTP 429"

    def test_waiting_events_are_still_given_up(self, rig):
        assert until(lambda: rig.status("limited")["failed"] == 20, 20)

    def test_twenty_alarms_make_one_request(self, rig):
        until(lambda: not rig.status("limited")["waiting"], 20)
        assert len(rig.limited.requests) == 1

    def test_reminders_wait_too(self, rig, caplog):
        until(lambda: rig.status("limited")["paused_until"])
        remind(rig.redis_url, Sink(name="limited", url=rig.limited.url))
        assert ("did not take open alarms" in caplog.text, len(rig.limited.requests)) == (True, 1)


def test_all_streams_wait_out_a_pause_and_are_then_delivered(rig):
    refusals = [(503, {"retry-after": "1"})]
    rig.busy.answer = lambda _: refusals.pop() if refusals else (200, {})
    rig.alarm_at_once([f"busy{i}" for i in range(5)])
    until(lambda: len(rig.busy.events()) == 5)
    assert rig.busy.requests[1].at - rig.busy.requests[0].at >= 1


class TestASinkThatIsGone:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def gone(cls, rig):
        rig.gone.answer = lambda _: (410, {})
        rig.alarm_at_once([f"gone{i}" for i in range(20)])
        until(lambda: rig.status("gone")["failed"] == 20)

    def test_twenty_alarms_make_one_request(self, rig):
        assert len(rig.gone.requests) == 1

    def test_the_stop_shows(self, rig):
        assert rig.status("gone")["stopped"]

    def test_a_resend_ends_the_stop(self, rig):
        rig.gone.answer = lambda _: (200, {})
        rig.service.post("/v1/sinks/gone/resend")
        assert until(lambda: len(rig.gone.events()) == 20)


@pytest.mark.parametrize("asked", [{"stop": True}, {"pause_seconds": 60}])
def test_a_changed_url_is_not_bound_by_what_the_old_one_asked(rig, name, asked):
    async def shut(connection):
        old, new = (Breaker(connection, name, url) for url in ("http://old", "http://new"))
        await old.refused("refused", **asked)
        return (await old.enter()).shut, (await new.enter()).shut

    assert connected(rig.redis_url, shut) == (True, False)


def test_an_untrusted_certificate_is_logged_before_any_event(rig):
    assert until(lambda: "Sink untrusted" in rig.service.output and "ca_file" in rig.service.output)


def test_an_untrusted_certificate_shows_in_the_sinks_status(rig):
    assert "self-signed certificate" in until(lambda: rig.status("untrusted")["last_error"], 20)


def test_a_certificate_from_the_sinks_own_authority_is_trusted(rig):
    rig.alarms("trusted", 1)
    assert until(lambda: rig.tls.events("trusted"), 20)


@pytest.mark.parametrize("file", ["missing.pem", "tocsin.toml"])
def test_a_bad_ca_file_is_refused_at_the_start(tmp_path, file):
    config = f'[[sinks]]\nurl = "https://127.0.0.1:1/hidden"\nca_file = "{file}"'
    (tmp_path / "tocsin.toml").write_text(config)
    done = tocsin("serve", "--config", "tocsin.toml", cwd=tmp_path)
    assert (done.returncode, done.stderr.startswith("Error: The ca_file")) == (1, True)


def test_a_receiver_that_takes_twelve_seconds_is_delivered_to_once(rig, slowly_answered):
    until(lambda: not rig.status("slow")["waiting"])
    assert (len(slowly_answered), rig.failed("slow")) == (1, [])
