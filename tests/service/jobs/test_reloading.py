"""Edits to the file, and through the API, of a running service with two workers."""

import signal
import time
from urllib.parse import quote

import httpx
import numpy as np
import pytest

from calibration import online
from calibration.online import Profile
from service import config
from service.errors import BadInputError
from service.jobs import sources
from service.jobs.keeper import Keeper
from tests.rig.servers import LOCAL, Process, Receiver, Service, free_port, path_of, until
from tests.service.cli.command import tocsin
from tests.service.jobs.test_receiving import SENDERS

RELOADED = "tocsin_config_last_reload_successful"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("reloading"), "--workers", 2) as running:
        yield running
    assert "Traceback" not in running.output
    assert "hidden" not in running.output


@pytest.fixture
def live(server):
    """Each test finds it with no streams, and an empty file."""
    yield server
    server.reload("")
    for kind in ("streams", "groups"):
        for each in server.get(f"/v1/{kind}")[kind]:
            server.http.delete(f"/v1/{kind}/{quote(each['stream'], safe='')}").raise_for_status()


def pattern(fields, match="*"):
    return f'[[streams]]\nmatch = "{match}"\nwarmup = 100\n{fields}\n'


def level(arl0, more=""):
    return f"false_alarm = {{ arl0 = {arl0}{more} }}"


def learnt(service, name, random):
    service.send(name, random.normal(size=100))
    until(lambda: service.status(name)["version"])


def arl0(service, name):
    return round(1 / service.status(name)["alarm_rate"]["promised"])


def settings(service, name, kind="streams"):
    return service.get(f"/v1/{kind}/{quote(name, safe='')}/export")["settings"]


def patch(service, name, **fields):
    response = service.http.patch(path_of(name), json=fields)
    assert response.status_code == 200, response.text
    return response.json()


def test_a_stream_follows_its_pattern_and_keeps_its_past(live, random):
    live.reload(pattern(level(1000)))
    learnt(live, "a", random)
    (alarm,) = live.send("a", [30.0] * 5)["alarms"]
    before = live.get("/v1/streams/a/history")["value"]
    answer = live.reload(pattern(level(50_000)))
    assert answer["streams"] == {"changed": 1, "names": ["a"], "kept": []}
    status = live.status("a")
    assert (arl0(live, "a"), status["alarm"]["id"]) == (50_000, alarm["id"])
    assert status["settings_from"] == {"source": "file", "edited": []}
    assert live.get("/v1/streams/a/history")["value"] == before
    again = live.post("/-/reload")
    assert (again["changes"], again["streams"]["changed"]) == ([], 0)
    live.reload("")
    assert live.status("a")["settings_from"]["source"] == "default"
    assert "false_alarm" not in settings(live, "a")


def test_sighup_reaches_every_worker_and_restarts_none(live):
    workers = live.workers()
    live.send("a", [1.0])
    live.rewrite('read_token = "hidden-1"\ntoken = "hidden-2"\n' + pattern('silence = "1h"'))
    live.process.send_signal(signal.SIGHUP)
    live.http.headers["authorization"] = "Bearer hidden-2"
    until(lambda: settings(live, "a").get("silence") == "1h")
    for paused in workers:
        paused.suspend()
        try:
            assert httpx.get(f"{live.url}/v1/streams", **LOCAL).status_code == 401
        finally:
            paused.resume()
    assert live.workers() == workers


def test_a_bad_file_changes_nothing_even_for_a_worker_that_starts_again(live):
    live.reload(pattern('silence = "1h"'))
    live.rewrite(pattern('silence = "2h"') + '[[sinks]]\nurl = "hidden"')
    refused = live.http.post("/-/reload")
    assert refused.status_code == 422
    assert "line 6" in refused.json()["detail"]
    assert live.get("/v1/fleet")["configuration"]["problem"] == refused.json()["detail"]
    assert live.metric(RELOADED) == 0
    for worker in live.workers():
        worker.kill()
    until(live.ready)
    live.send("a", [1.0])
    assert settings(live, "a")["silence"] == "1h"
    live.reload("")
    assert live.metric(RELOADED) == 1


def test_what_a_user_set_stays_until_they_take_it_back(live, random, linear):
    live.reload(pattern(level(1000)))
    learnt(live, "a", random)
    live.calibrate("theirs", random.normal(size=200), false_alarm={"arl0": 700}, **linear)
    for name in ("a", "theirs"):
        status = patch(live, name, false_alarm={"arl0": 3000}, by="ana", comment="too noisy")
        assert status["alarm_rate"]["promised"] == pytest.approx(1 / 3000)
    live.reload(pattern(level(2000) + '\nsilence = "1h"'))
    assert (arl0(live, "a"), settings(live, "a")["silence"]) == (3000, "1h")
    assert live.status("a")["settings_from"] == {"source": "file", "edited": ["false_alarm"]}
    assert "silence" not in settings(live, "theirs")
    patch(live, "theirs", silence="5h")
    assert patch(live, "a", false_alarm=None)["settings_from"]["edited"] == []
    assert patch(live, "theirs", false_alarm=None)["settings_from"]["edited"] == ["silence"]
    assert (arl0(live, "a"), arl0(live, "theirs")) == (2000, 700)
    record = {
        (a["kind"], a["by"], a["comment"]) for a in live.get("/v1/annotations")["annotations"]
    }
    assert {("edit", "ana", "too noisy"), ("reload", None, None)} <= record


def test_an_import_keeps_the_settings_that_it_came_with(live):
    live.reload(pattern('silence = "1h"', "a") + pattern('silence = "2h"'))
    live.send("a", [1.0])
    live.post("/v1/streams/b/import", live.get("/v1/streams/a/export"))
    live.reload(pattern('silence = "3h"\nexpire = "9d"'))
    assert [settings(live, "b")[key] for key in ("silence", "expire")] == ["1h", "9d"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, "Give a calibration field"),
        ({"silense": None}, "silense: unknown"),
        ({"pool": "x"}, "pool: unknown"),
        ({"sample": [1]}, "sample: unknown"),
        ({"silence": "soon"}, "silence"),
        ({"counter": True, "silence": "1h"}, "counter cannot be changed"),
    ],
)
def test_a_bad_patch_changes_nothing(server, name, body, words):
    server.send(name, [1.0])
    before, refused = settings(server, name), server.http.patch(path_of(name), json=body)
    assert (refused.status_code, settings(server, name)) == (422, before)
    assert words in refused.json()["detail"]
    server.http.delete(path_of(name))
    assert server.http.patch(path_of(name), json={"silence": "1h"}).status_code == 404


def test_what_cannot_change_is_kept_and_said(live):
    live.send("a", [1.0])
    answer = live.reload('data_dir = "other"\n' + pattern('counter = true\nsilence = "1h"'))
    (kept,) = answer["streams"]["kept"]
    assert (kept["names"], answer["needs_restart"]) == (["a"], ["data_dir"])
    assert kept["reason"].startswith("counter keeps its old value")
    assert [settings(live, "a").get(key) for key in ("counter", "silence")] == [None, "1h"]
    assert live.metric("tocsin_config_needs_restart") == 1


def test_series_and_their_groups_follow_the_patterns_for_their_labels(live):
    def file(silence):
        groups = '[[groups]]\nby = ["job"]\nmembers_alarm = true\n'
        return (
            f'{groups}labels = {{ zone = "a" }}\nsilence = "{silence}"\n{groups}silence = "9h"\n'
            + pattern(f'labels = {{ job = "api" }}\nsilence = "{silence}"')
        )

    live.reload(file("1h"))
    series = [{"__name__": "x_total", "job": j, "zone": z} for j, z in (("api", "a"), ("web", "b"))]
    live.write(*((labels, [1.0], [time.time()]) for labels in series))
    assert live.reload(file("2h"))["streams"]["changed"] == 2
    found = [settings(live, f'{{job="{job}"}}', "groups")["silence"] for job in ("api", "web")]
    assert found == ["2h", "9h"]
    own = settings(live, 'x_total{job="api",zone="a"}')
    assert (own["silence"], own["counter"]) == ("2h", True)
    edited = live.http.patch("/v1/groups/" + quote('{job="api"}'), json={"silence": "3h"}).json()
    assert edited["settings_from"] == {"source": "file", "edited": ["silence"]}


@pytest.mark.parametrize("send", SENDERS)
def test_every_senders_streams_follow_a_pattern_on_the_metrics_name(live, send):
    live.reload(pattern('labels = { __name__ = "m_v" }\nsilence = "1h"'))
    send(live, "m", {"job": "a"}, [time.time()])
    live.reload(pattern('labels = { __name__ = "m_v" }\nsilence = "2h"'))
    assert settings(live, 'm_v{job="a"}')["silence"] == "2h"


def test_editing_a_pattern_does_not_split_its_shared_level(live, random):
    shared, names = level(1000, ", shared = true"), [f"a.{i}" for i in range(3)]
    live.reload(pattern(shared, "a.*"))
    for name in names:
        learnt(live, name, random)
    live.reload(pattern(shared, "[ab].*"))
    assert [arl0(live, name) for name in names] == [3000] * 3
    learnt(live, "b.0", random)
    assert arl0(live, "b.0") == 4000
    patch(live, "a.0", false_alarm={"arl0": 500})
    assert arl0(live, "a.0") == 500
    patch(live, "a.0", false_alarm=None)
    assert arl0(live, "a.0") == 4000


def test_a_released_store_s_share_of_a_level_follows_the_file():
    stored = {"name": "a", "epoch": "0", "pool": "0123456789ab", "adapt": True, "version": 1}
    found = config.parse(pattern(level(1000, ", shared = true")), "", {})
    assert sources.given(found, Profile.upgraded(stored, 2)).settings.pool == (
        found.streams[0].settings[False].pool
    )


def test_a_past_does_not_undo_a_user_s_edit(random):
    usual, own = (online.self_calibrating({"warmup": 100} | f) for f in ({}, {"silence": "1h"}))
    stream = online.start("s", "0", {"a": "b"}, usual, 0.0)
    stream = online.edited(stream, usual, own, "file", ("silence",), 0.0).stream
    past = online.Batch(random.normal(size=120), 1.7e9 + 60 * np.arange(120.0))
    taught = online.restore(online.learn_past("s", {"a": "b"}, past, usual, 1.8e9), "s", "1", 1.8e9)
    step = online.adopt(stream, online.History.of(b"", stream, ()), taught, 1.8e9)
    assert (step.answer, step.settings) == (True, None)
    assert (step.stream.profile.edited, step.stream.profile.options.silence) == (("silence",), 3600)


def test_sinks_come_and_go_with_no_event_lost(live):
    def sink(name, url):
        return f'[[sinks]]\nname = "{name}"\nurl = "{url}"\n' + pattern("bounds = { high = 5 }")

    with Receiver() as first, Receiver() as second:
        live.reload(sink("one", f"http://127.0.0.1:{free_port()}/hidden"))
        live.send("a", [9.0])
        assert live.reload(sink("one", first.url))["changes"] == ["sink one: url changed"]
        until(lambda: first.events("a"))
        first.answer = lambda _: (503, {})
        live.send("b", [9.0])
        live.reload(sink("two", second.url))
        first.answer = lambda _: (204, {})
        live.send("c", [9.0])
        until(lambda: first.events("b") and second.events("c"))
        assert not first.events("c") + second.events("b")


def test_queries_come_and_go_and_their_streams_follow(live, tmp_path, program):
    def file(silence):
        query = 'name = "q"\nexpr = "vector(time() % 7)"\nstep = "1s"\nsince = "30s"'
        return f'prometheus = "{url}"\n[[queries]]\n{query}\nsilence = "{silence}"\n'

    (tmp_path / "prometheus.yml").write_text("{}")
    url = f"http://127.0.0.1:{free_port()}"
    with Process([program("prometheus"), f"--web.listen-address={url[7:]}"], tmp_path):
        until(lambda: httpx.get(f"{url}/-/ready", **LOCAL).is_success)
        live.reload(file("1h"))
        until(lambda: live.http.get("/v1/streams/q").is_success)
        assert live.status("q")["settings_from"]["source"] == "query"
        assert live.reload(file("2h"))["streams"]["names"] == ["q"]
        seen = live.status("q")["observations"]
        until(lambda: live.status("q")["observations"] > seen + 1)
        assert set(np.diff(live.get("/v1/streams/q/history")["time"])) == {1}
        assert live.reload("")["changes"] == ["prometheus changed", "query q: removed"]
        assert live.get("/v1/queries")["queries"] == []
        assert settings(live, "q")["silence"] == "2h"


def test_diff_says_what_would_change_and_shows_no_secret(live, tmp_path):
    sink = (
        '[[sinks]]\nname = "s"\nurl = "http://127.0.0.1:1/hidden{0}"\nheaders.Key = "hidden{0}"\n'
    )
    live.reload(sink.format(1) + pattern('silence = "1h"', "b"))
    live.send("b", [1.0])
    (file := tmp_path / "new.toml").write_text(sink.format(2) + pattern('silence = "2h"', "b"))
    assert tocsin("config", "diff", file, "--to", live.url).stdout.splitlines() == [
        "sink s: url changed",
        "sink s: headers changed",
        'streams {"match": "b"}: silence from "1h" to "2h"',
        "New settings for b",
    ]
    assert settings(live, "b")["silence"] == "1h"
    assert tocsin("config", "check", file).returncode == 0
    file.write_text("\nprot = 1")
    for words in (["check", file], ["diff", file, "--to", live.url]):
        failed = tocsin("config", *words)
        assert (failed.returncode, "line 2: prot" in failed.stderr) == (1, True)
    assert live.metric(RELOADED) == 1
    assert "hidden" not in live.http.get("/v1/annotations").text


def test_one_worker_follows_the_file_at_start_and_on_sighup(tmp_path):
    with Service(tmp_path, config=pattern('silence = "1h"')) as service:
        service.send("a", [1.0])
        service.rewrite(pattern('silence = "2h"'))
        service.process.send_signal(signal.SIGHUP)
        until(lambda: settings(service, "a")["silence"] == "2h")
        assert service.stop() == 0
        service.rewrite(pattern('silence = "3h"'))
        service.start()
        until(lambda: settings(service, "a")["silence"] == "3h")
    assert "Traceback" not in service.output


def test_a_reload_cannot_leave_an_open_address_with_no_token(tmp_path):
    (file := tmp_path / "f.toml").write_text('host = "0.0.0.0"\ntoken = "t"')
    keeper = Keeper(file, {})
    file.write_text("")
    with pytest.raises(BadInputError, match="no token"):
        keeper.reload()
    assert keeper.config.token == "t"
