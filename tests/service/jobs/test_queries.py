"""Queries of a real Prometheus. It holds a sample for each second of the recent past and the near future."""

import json
import threading
import time
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from tests.rig.gateway import Gateway
from tests.rig.past import Past
from tests.rig.servers import Receiver, Redis, Service, free_port, path_of, until
from tests.service.cli.command import tocsin

SECRET = "hidden-" + "t0ken" * 100
NOTHING = 200, json.dumps({"status": "success", "data": {"resultType": "matrix", "result": []}})
QUERIES = {
    "load": 'expr = "load"',
    "total": 'expr = "sum(load)"\nsince = "700s"',
    "gappy": "expr = \"label_replace(vector(time() % 10) < 2, 'a', 'b', '', '')\"",
    "errors": 'expr = "failed"\nout_of = "served"',
    "pods": 'expr = "latency"\nacross = "pod"',
    "troubled": 'expr = "vector(2)"',
    "brief": 'expr = "vector(3)"',
    "no_past": 'expr = "vector(4)"',
    "broken": 'expr = "sum("',
    "wide": 'expr = \'label_replace({__name__=~".+"}, "m", "$1", "__name__", "(.*)")\'',
    "unmatched": 'expr = "load"\nout_of = "served"',
    "away": 'expr = "load"\nsource = "away"',
}


def tables(**queries):
    def table(name, fields):
        usual = {"step": "1s", "since": "1h", "source": "main"}
        rest = "".join(f'{k} = "{v}"\n' for k, v in usual.items() if f"{k} =" not in fields)
        return f'[[queries]]\nname = "{name}"\n{fields}\n{rest}'

    return "".join(table(*each) for each in queries.items())


def refusal(status, text, kind="execution"):
    return status, json.dumps({"status": "error", "errorType": kind, "error": text})


def state(service, name):
    return next(each for each in service.get("/v1/queries")["queries"] if each["name"] == name)


def code(service, name):
    return (state(service, name)["problem"] or {}).get("code")


def last_step(service, name):
    last = state(service, name)["last_step"]
    return datetime.fromisoformat(last).timestamp() if last else 0


def caught_up(service, name):
    now = time.time()
    until(lambda: last_step(service, name) >= now, 120)


def steps(service, name):
    """The times of a stream's latest observations. Older points of a plot stand for many."""
    return np.array(service.get(f"{path_of(name)}/history")["time"][-300:])


@pytest.fixture(scope="module")
def past(tmp_path_factory, program):
    program("prometheus"), program("promtool")
    now, random = time.time() // 1, np.random.default_rng(0)
    times = now + np.arange(-1500, 900)
    burst = 50 * ((times > now - 400) & (times < now - 380))
    series = [
        ({"__name__": "load", "job": "old"}, random.normal(10 + burst), times),
        ({"__name__": "load", "job": "young"}, random.normal(size=1000), times[-1000:]),
        ({"__name__": "failed", "service": "a"}, random.binomial(200, 0.02 + burst / 100), times),
        *(({"__name__": "served", "service": s}, np.full(2400, 200), times) for s in "ab"),
    ]
    for pod in range(8):  # a deploy replaces the first four
        own = times[:1000] if pod < 4 else times[1000:]
        values = random.normal(100 + 200 * (pod == 7) * (own > now - 300) * (own < now - 280), 5)
        series.append(({"__name__": "latency", "job": "a", "pod": str(pod)}, values, own))
    flag = "--query.lookback-delta=900ms"
    with Past(tmp_path_factory.mktemp("past"), series, flag) as running:
        running.now = now
        yield running


@pytest.fixture(scope="module")
def rig(tmp_path_factory, past):
    troubles = {
        "vector(4)": lambda f: refusal(503, "old") if float(f["start"]) < past.now - 60 else None
    }
    with Gateway(past.url) as gateway, Receiver() as hook:
        gateway.trouble = lambda form: troubles.get(form["query"], lambda _: None)(form)
        sources = f"""
            limits.query_series = 8
            [[sources]]
            name = "main"
            url = "{gateway.url}"
            token_env = "SOURCE_TOKEN"
            headers = {{ X-Scope-OrgID = "hidden-tenant" }}
            timeout = "3s"
            [[sources]]
            name = "away"
            url = "http://me:hidden-password@127.0.0.1:{free_port()}"
        """
        level = '\nfalse_alarm = { every = "30d" }'
        config = sources + tables(**{name: text + level for name, text in QUERIES.items()})
        directory, env = tmp_path_factory.mktemp("queries"), {"SOURCE_TOKEN": SECRET}
        with Service(directory, "--webhook", hook.url, config=config, env=env) as service:
            for name in ("load", "total", "gappy", "errors", "pods", "troubled", "brief"):
                caught_up(service, name)
            yield SimpleNamespace(service=service, gateway=gateway, hook=hook, troubles=troubles)
    assert "hidden-" not in service.output
    assert "Traceback" not in service.output


def test_a_new_query_is_taught_its_past_and_nobody_hears_of_it(rig):
    old = rig.service.status('load{job="old"}')
    assert (old["status"], old["labels"], old["observations"] > 1500) == (
        "ok",
        {"job": "old"},
        True,
    )
    assert (rig.hook.events(), rig.service.get("/v1/alarms")["alarms"]) == ([], [])


def test_a_series_with_too_little_past_gets_what_there_is(rig, past):
    assert rig.service.status('load{job="young"}')["status"] == "learning"
    assert steps(rig.service, 'load{job="young"}')[0] == past.now - 100


def test_no_step_of_a_series_with_gaps_is_taken_for_a_repeated_scrape(rig):
    until(lambda: steps(rig.service, 'gappy{a="b"}')[-1] % 10 == 1)
    assert set(np.diff(steps(rig.service, 'gappy{a="b"}')[-20:])) == {1, 9}


def test_a_service_with_no_errors_yet_is_watched(rig):
    for service in "ab":
        status = rig.service.status(f'errors{{service="{service}"}}')
        assert (status["status"], status["observations"] > 1500) == ("ok", True)


def test_peers_are_one_group_through_a_deploy(rig):
    (group,) = rig.service.get("/v1/groups")["groups"]
    assert (group["group"], group["labels"], group["status"]) == (
        'pods{job="a"}',
        {"job": "a"},
        "ok",
    )
    assert group["observations"] > 1500


def test_the_source_is_sent_its_credentials_and_whole_steps_in_the_past(rig):
    form, headers = rig.gateway.requests[-1]
    assert (headers["authorization"], headers["x-scope-orgid"]) == (
        f"Bearer {SECRET}",
        "hidden-tenant",
    )
    assert (float(form["end"]) % 1, float(form["end"]) <= time.time() - 1) == (0, True)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("broken", "bad_query"),
        ("wide", "oversized"),
        ("unmatched", "bad_series"),
        ("away", "unreachable"),
    ],
)
def test_a_problem_shows_in_the_api_the_fleet_and_the_metrics(rig, name, expected):
    until(lambda: code(rig.service, name) == expected)
    assert name in [each["name"] for each in rig.service.get("/v1/fleet")["queries"]]
    assert rig.service.metric(f'tocsin_query_problem{{code="{expected}",query="{name}"}}') == 1
    assert "hidden-" not in rig.service.http.get("/v1/queries").text


def test_a_past_that_cannot_be_read_does_not_keep_the_present_unwatched(rig):
    until(lambda: rig.service.http.get(path_of("no_past")).is_success)
    assert not state(rig.service, "no_past")["taught"]
    del rig.troubles["vector(4)"]
    until(lambda: state(rig.service, "no_past")["status"] == "ok", 120)
    assert rig.service.status("no_past")["observations"] > 3600


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ((401, ""), "denied"),
        ((200, "<html>"), "not_prometheus"),
        (refusal(503, f"no such token: {SECRET}, of hidden-tenant"), "busy"),
        ((200, json.dumps(json.loads(NOTHING[1]) | {"warnings": ["a store is down"]})), "partial"),
        ((200, " " * (33 << 20)), "oversized"),
        (None, "slow"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_trouble_is_named_and_its_gap_is_filled_afterwards(rig, answer, expected):
    mended = threading.Event()
    rig.troubles["vector(2)"] = lambda _: answer or (mended.wait(60) and None)
    until(lambda: code(rig.service, "troubled") == expected)
    assert "hidden-" not in rig.service.http.get("/v1/queries").text
    caught_up(rig.service, "load")
    del rig.troubles["vector(2)"]
    mended.set()
    until(lambda: state(rig.service, "troubled")["status"] == "ok")
    assert set(np.diff(steps(rig.service, "troubled"))) == {1}


def test_one_step_that_cannot_be_evaluated_blocks_no_other(rig):
    bad = time.time() // 1 + 1
    rig.troubles["vector(2)"] = lambda form: (
        refusal(422, "many-to-many") if float(form["start"]) <= bad <= float(form["end"]) else None
    )
    until(lambda: last_step(rig.service, "troubled") > bad)
    assert state(rig.service, "troubled")["skipped_steps"] == 1
    assert np.diff(steps(rig.service, "troubled")).tolist().count(2) == 1


@pytest.mark.parametrize(
    ("name", "expr", "path"),
    [("brief", "vector(3)", "/v1/streams/brief"), ("pods", "latency", '/v1/groups/pods{job="a"}')],
)
def test_a_series_that_goes_away_is_gone_until_it_comes_back(rig, name, expr, path):
    rig.troubles[expr] = lambda _: NOTHING
    until(lambda: rig.service.get(path)["status"] == "gone" and code(rig.service, name) == "empty")
    del rig.troubles[expr]
    until(lambda: rig.service.get(path)["status"] == "ok" and not code(rig.service, name))


def test_a_series_that_appears_later_starts_by_itself(rig):
    def later(form):
        result = [{"metric": {"job": "new"}, "values": [[float(form["end"]), "1"]]}]
        return 200, json.dumps({"status": "success", "data": {"result": result}})

    rig.troubles["vector(3)"] = later
    until(lambda: rig.service.http.get(path_of('brief{job="new"}')).is_success)
    assert rig.service.status('brief{job="new"}')["labels"] == {"job": "new"}


def test_backfill_gives_a_configured_query_a_longer_past(rig, past):
    assert rig.service.status("total")["observations"] < 1500
    words = "--prometheus", past.url, "--query", "sum(load)", "--since", "1h"
    done = tocsin("backfill", *words, "--to", rig.service.url)
    assert "1 taught" in done.stdout, done.stderr
    assert rig.service.status("total")["observations"] > 1500


def test_services_share_a_query_through_a_crash_and_an_edit_starts_it_afresh(past, tmp_path):
    with Gateway(past.url) as gateway, Redis(tmp_path) as store:

        def serving(expr):
            config = tables(clock=f'expr = "{expr}"\nsince = "100s"\ncounter = false')
            source = f'[[sources]]\nname = "main"\nurl = "{gateway.url}"\n'
            return Service(tmp_path, "--redis-url", store.url, config=source + config)

        with serving("time() % 7") as first, serving("time() % 7") as second:
            for _ in range(2):
                caught_up(first, "clock")
            ends = [form["end"] for form, _ in gateway.requests]
            assert len(set(ends)) == len(ends)
            first.kill()
            caught_up(second, "clock")
            store.kill()
            away = time.time()
            until(lambda: time.time() > away + 2)
            store.start()
            until(second.ready)
            caught_up(second, "clock")
            assert set(np.diff(steps(second, "clock"))) == {1}
            with serving("100 + time() % 7") as edited:
                until(lambda: state(edited, "clock")["status"] == "ok")
                caught_up(edited, "clock")
                assert min(edited.get("/v1/streams/clock/history")["value"]) == 100
                assert code(second, "clock") == "superseded"


def test_two_workers_take_a_configuration_of_more_than_one_variables_size(past, tmp_path):
    config = tables(long=f'expr = "vector(1){" " * 140_000}"\nsince = "5m"\nsource = "main"')
    source = f'[[sources]]\nname = "main"\nurl = "{past.url}"\n'
    with Service(tmp_path, "--workers", 2, config=source + config) as service:
        caught_up(service, "long")
        assert set(np.diff(steps(service, "long"))) == {1}


def alarmed(*words, cwd=None):
    done = tocsin("replay", "--json", "--every", "30d", *words, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return [alarm for line in done.stdout.splitlines() for alarm in json.loads(line)["alarms"]]


def test_a_replay_of_the_configuration_finds_what_teaching_kept_quiet(past, tmp_path):
    queries = tables(**{name: QUERIES[name] for name in ("load", "errors", "pods")})
    sink = '[[sinks]]\nurl_env = "NOT_SET"\n'
    (tmp_path / "t.toml").write_text(
        f'{sink}[[sources]]\nname = "main"\nurl = "{past.url}"\n{queries}'
    )
    found = alarmed("--config", "t.toml", "--until", f"{past.now - 90:.0f}", cwd=tmp_path)
    assert {a["stream"] for a in found} == {
        'load{job="old"}',
        'errors{service="a"}',
        'pods{job="a"}',
    }


def test_a_replay_takes_denominators_and_peers_from_flags(past):
    words = "--prometheus", past.url, "--since", "1h", "--step", "1s", "--query"
    (alarm,) = alarmed(*words, "failed", "--out-of", "served")
    assert (alarm["stream"], alarm["out_of"] % 200) == ('{service="a"}', 0)
    assert 'pod="7"' in alarmed(*words, "latency", "--group", "--peers")[0]["members"][0]["stream"]


def test_a_replay_of_a_selector_follows_a_services_patterns(past, tmp_path):
    (tmp_path / "t.toml").write_text(
        'groups = [{ by = ["job"], match = "load*" }]\n'
        'streams = [{ labels = { job = "young" }, ignore = true }]'
    )
    words = "--prometheus", past.url, "--since", "1h", "--query", "load", "--config", "t.toml"
    assert {alarm["group"] for alarm in alarmed(*words, cwd=tmp_path)} == {'{job="old"}'}
