"""`replay --prometheus` and `backfill`, against a real Prometheus that holds four generated weeks."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from service.cli.source import Prometheus
from tests.rig import lives
from tests.rig.past import Past
from tests.rig.servers import Process, Receiver, Service, free_port, until
from tests.service.cli.command import tocsin

DAY, STEP = 86400, 120
# The past ends as a Saturday begins. Live data goes on to Monday evening.
END = lives.MONDAY + 33 * DAY
PAST, LIVE = END + np.arange(-28 * DAY, 0, STEP), END + np.arange(0, 2.8 * DAY, STEP)
BURST, FALL = END - 3.5 * DAY, END + 2.5 * DAY
UNTIL = ("--since", "28d", "--until", f"{END:.0f}")
SERIES = [
    {"__name__": "visits", "job": job, "shop": shop}
    for job in ("alone", "together")
    for shop in "ab"
]
# It stops three hours before the past does, which is within the service's limit.
PAUSED = 'paused{site="north"}'
# The bcrypt hash of "secret", at the lowest cost.
HASH = "$2b$04$abcdefghijklmnopqrstuu2r9OfJnfCsdneAXAGHnS4UpFFP8WIrW"


def visits(times, seed):
    days = (times - lives.MONDAY) / DAY
    usual = 100 + 400 * lives.busy(days) * np.where(days // 1 % 7 < 5, 1, 0.2)
    moved = usual + 900 * ((times >= BURST) & (times < BURST + 600)) - 250 * (times >= FALL)
    return np.random.default_rng(seed).normal(moved, 8)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory, program):
    """It gives so few samples a query that every week has to be cut further."""
    program("prometheus"), program("promtool")
    series = [(labels, visits(PAST, i), PAST) for i, labels in enumerate(SERIES)]
    series.append(({"__name__": "retired"}, visits(PAST[:2000], 0), PAST[:2000]))
    series.append(({"__name__": "paused"}, visits(PAST[-800:-100], 0), PAST[-800:-100]))
    with Past(tmp_path_factory.mktemp("past"), series, "--query.max-samples=4000") as running:
        yield running.url


def replay(url, query, *more):
    return tocsin("replay", "--prometheus", url, "--query", query, *UNTIL, "--json", *more)


def times_of(alarms):
    return [np.datetime64(alarm["timestamp"][:19], "s").astype(float) for alarm in alarms]


@pytest.mark.parametrize(
    ("query", "more", "observations"),
    [
        ('visits{job="alone"}', (), 2 * len(PAST)),
        ('visits{job="alone"}', ("--group",), len(PAST)),
        ("sum(visits)", ("--step", "2m"), len(PAST) + 1),
    ],
)
def test_a_replay_reads_all_the_past_and_finds_its_burst(prometheus, query, more, observations):
    found = json.loads(replay(prometheus, query, *more).stdout)
    assert observations - 2 <= found["observations"] <= observations
    assert any(BURST <= each < BURST + 600 for each in times_of(found["alarms"]))


@pytest.mark.parametrize(
    ("query", "words"), [("sum(", "parse error"), ("absent_metric", "No series match")]
)
def test_a_bad_query_is_named(prometheus, query, words):
    done = replay(prometheus, query)
    assert (done.returncode, words in done.stderr) == (1, True)


def test_a_server_that_is_away_is_named_without_its_password():
    done = replay(f"http://me:hidden@127.0.0.1:{free_port()}", "up")
    assert ("cannot be reached" in done.stderr, "hidden" in done.stderr) == (True, False)


def test_a_server_that_does_not_tell_its_labels_is_doubted(prometheus):
    told, untold = (Prometheus.asked(url, "1d", None) for url in (prometheus, f"{prometheus}/no"))
    assert told.external_labels() == ({"site": "north"}, "")
    assert "--label" in untold.external_labels()[1]


def test_a_password_is_asked_for_and_used(tmp_path, program):
    program("prometheus"), program("promtool")
    with Past(tmp_path, [(SERIES[0], visits(PAST[-99:], 0), PAST[-99:])], password=HASH) as guarded:
        assert "user:password@" in replay(guarded.url, "visits").stderr
        assert replay(guarded.url.replace("//", "//me:secret@"), "visits").returncode == 0


def test_a_first_backfill_says_why_it_is_slow(prometheus, tmp_path):
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with Service(tmp_path / "service") as service:
        words = ["--prometheus", prometheus, "--query", "visits", *UNTIL, "--to", service.url]
        process = Process(
            [sys.executable, "-m", "service.cli", "backfill", *words], tmp_path, empty
        )
        process.start(wait=False)
        try:
            assert until(lambda: "Compiling the detector" in process.output)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def told():
    with Receiver() as receiver:
        yield receiver


def live(service, part, *which):
    service.write(
        *((SERIES[i] | {"site": "north"}, visits(LIVE, 9 + i)[part], LIVE[part]) for i in which)
    )


@pytest.fixture(scope="module")
def taught(tmp_path_factory, prometheus, told):
    """One stream was live before the backfill, which was interrupted and then run twice."""
    # At the usual level, three watchers are allowed 0.4 false alarms in a weekend; at this one, 0.004.
    config = """
        limits = { remote_write_idle = "1d" }
        streams = [{ false_alarm = { arl0 = 1e6 } }]
        groups = [{ by = ["job"], labels = { job = "together" }, false_alarm = { arl0 = 1e6 } }]
    """
    with Service(
        tmp_path_factory.mktemp("taught"), "--webhook", told.url, config=config
    ) as service:
        service.write((SERIES[0] | {"site": "north"}, visits(PAST, 0)[-40:], PAST[-40:]))
        live(service, slice(10), 0)
        words = [
            "backfill",
            "--prometheus",
            prometheus,
            "--query",
            '{__name__=~"visits|retired|paused"}',
            *UNTIL,
            "--to",
            service.url,
        ]
        with subprocess.Popen([sys.executable, "-m", "service.cli", *words]) as first:
            until(
                lambda: any(each["version"] for each in service.get("/v1/streams")["streams"]), 120
            )
            first.send_signal(signal.SIGINT)
        service.outputs = [tocsin(*words).stdout for _ in range(2)]
        service.counts = {
            s["stream"]: s["observations"]
            for k in ("streams", "groups")
            for s in service.get(f"/v1/{k}")[k]
        }
        yield service


def test_each_value_counts_once_under_the_names_of_remote_write(taught):
    expected = {
        'visits{job="alone",shop="a",site="north"}': len(PAST) + 10,
        'visits{job="alone",shop="b",site="north"}': len(PAST),
        '{job="together"}': len(PAST),
        PAUSED: 700,
    }
    assert taught.counts == expected


def test_a_series_that_ended_long_ago_is_not_brought_back(taught):
    assert "1 had gone" in taught.outputs[1]


def test_a_second_run_finds_nothing_to_do(taught):
    assert "4 knew as much already" in taught.outputs[1]


@pytest.fixture(scope="module")
def after_monday(taught, told):
    live(taught, slice(None), 0, 1)
    for row in range(0, len(LIVE), 60):
        live(taught, slice(row, row + 60), 2, 3)
    until(lambda: not taught.get("/v1/sinks")["sinks"][0]["waiting"])
    return [event["data"] for event in told.events() if event["type"] == "alarm.raised"]


def test_nobody_hears_of_old_incidents_or_of_the_first_weekend(after_monday):
    assert min(times_of(after_monday)) >= END + 2 * DAY


def test_a_fall_on_monday_alarms_at_once(taught, after_monday):
    soon = {
        a["stream"]
        for a, t in zip(after_monday, times_of(after_monday), strict=True)
        if 0 <= t - FALL < 5 * STEP
    }
    assert soon == set(taught.counts) - {PAUSED}


def test_any_query_is_taught_under_a_recording_rules_name(prometheus, tmp_path):
    words = ["backfill", "--prometheus", prometheus, "--query", "sum by (job) (visits)", *UNTIL]
    with Service(tmp_path) as service:
        done = tocsin(*words, "--since", "2d", "--name", "job:visits", "--to", service.url)
        assert "2 taught" in done.stdout, done.stderr
        assert service.status('job:visits{job="alone",site="north"}')["observations"] == 2881


def test_a_group_whose_members_come_and_go_is_taught(tmp_path, program, random):
    program("prometheus")
    times = time.time() // 60 * 60 - 60 * np.arange(2000)[::-1]
    spans = [times] * 5 + np.split(times, 200)
    series = [
        ({"__name__": "load", "job": "ci", "pod": str(i)}, random.normal(size=len(own)), own)
        for i, own in enumerate(spans)
    ]
    with Past(tmp_path / "past", series) as past, Service(tmp_path, "--group-by", "job") as service:
        done = tocsin("backfill", "--prometheus", past.url, "--query", "load", "--to", service.url)
        assert "1 taught" in done.stdout, done.stderr
        assert service.get("/v1/groups")["groups"][0]["members_watched"] == 5
