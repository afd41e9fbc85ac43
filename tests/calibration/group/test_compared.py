"""Peers, and ratios with their denominators."""

import pickle
import re

import numpy as np
import pytest

import tocsin
from calibration.online import rfc3339
from tests.rig import pods
from tests.rig.pods import alarms, delay, traffic


def test_a_slow_pod_is_named_from_its_first_values():
    assert max(map(pods.slow_pod, range(10))) <= 5


@pytest.mark.parametrize("stable", [(4, 100), (1, 900)])
def test_a_canary_with_triple_the_errors_is_found_within_half_an_hour(stable):
    assert sum(pods.bad_canary(seed, stable) <= 30 for seed in range(20)) >= 19


@pytest.mark.slow
@pytest.mark.parametrize("run", [pods.healthy_canaries, pods.deploys])
def test_healthy_pods_that_come_and_go_keep_the_level(run):
    assert run(0) + run(1) <= 2  # 0.56 are allowed, which passes 2 once in 50


def test_a_change_that_all_peers_share_raises_nothing(random):
    out_of = random.poisson(200, (600, 5))
    errors = random.binomial(out_of, np.repeat([0.01, 0.3], 300)[:, np.newaxis])
    assert alarms(errors, out_of, peers=True) == []


def test_two_peers_are_said_to_differ_even_if_they_always_have(random):
    (alarm,) = alarms(random.normal([100, 150], 5, (600, 2)), peers=True)
    assert re.match(
        r"shop: its two peers differ. pod-1 is 1\d\d.*, against .* for pod-0", alarm["summary"]
    )
    assert (alarm["row"] < 15, alarm["resolution"]) == (True, None)


def test_a_second_odd_pod_gets_its_own_alarm_and_one_that_leaves_has_gone(random):
    values = random.normal(100, 5, (500, 8))
    values[100:, 2] *= 2
    values[200:, 5] *= 1.5
    values[300:, [2, 5]] = np.nan
    found = [
        (a["members"][0]["stream"], a["resolution"]["reason"]) for a in alarms(values, peers=True)
    ]
    assert found == [("pod-2", "superseded"), ("pod-5", "gone")]


def test_an_odd_pods_onset_has_the_time_of_its_row(random):
    values = random.normal(100, 5, (400, 5))
    values[300:, 2] *= 1.5
    (alarm,) = alarms(values, peers=True)
    assert alarm["change_index"] < alarm["index"]
    assert alarm["change_timestamp"] == rfc3339(1.7e9 + 60 * alarm["change_index"])


def test_peers_that_are_running_totals_are_judged_by_their_rates(random):
    counts = random.poisson(500 * np.where(np.arange(300)[:, np.newaxis] >= 200, [1, 1, 1, 2], 1))
    totals = counts.cumsum(axis=0) + [0, 1e6, 1e8, 5e4]
    found = alarms(totals, peers=True, counter=True)
    assert (len(found), delay(found, 200, "pod-3") <= 5) == (1, True)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_ratio_keeps_its_level_by_night_and_with_more_than_binomial_noise(random, noise):
    out_of = traffic(random, 30_000)
    errors = random.binomial(out_of, 0.01 * random.lognormal(0, noise, len(out_of)))
    assert len(alarms(errors, out_of)) <= 2  # 0.7 are allowed


@pytest.mark.parametrize("successes", [False, True])
def test_a_busy_hour_is_judged_sharply(random, successes):
    out_of, rise = traffic(random, 3400), np.arange(3400) // 60 == 54
    errors = random.binomial(out_of, np.where(rise, 0.016, 0.01))
    (alarm,) = alarms(out_of - errors if successes else errors, out_of)
    assert (alarm["target"], delay([alarm], 3240) <= 8) == ("down" if successes else "up", True)
    assert 3300 < alarm["resolution"]["row"] < 3340


def test_an_alarm_gives_the_counts(random):
    out_of = np.full(701, 400)
    (alarm,) = alarms(np.append(np.resize([3, 4, 5], 700), 61), out_of)
    assert alarm["summary"].startswith(
        "errors is 61 of 400 (15.2%), against 1.0%, over 1 observation"
    )
    assert (alarm["count"], alarm["out_of"], alarm["value"]) == (61, 400, 61 / 400)


def test_a_ratio_that_has_changed_for_good_is_one_alarm_and_a_new_baseline(random):
    out_of = random.poisson(500, 3000)
    (alarm,) = alarms(random.binomial(out_of, np.repeat([0.01, 0.04], 1500)), out_of)
    assert alarm["resolution"]["baseline"] == pytest.approx(0.04, rel=0.1)


def test_a_group_of_ratios_judges_each_member_against_its_own_past(random):
    out_of, rates = random.poisson(500, (900, 3)), np.tile([0.002, 0.01, 0.2], (900, 1))
    rates[800:, 1] = 0.04
    found = alarms(random.binomial(out_of, rates), out_of)
    assert (len(found), delay(found, 800, "pod-1") <= 3) == (1, True)


@pytest.mark.parametrize(
    ("fields", "count"), [({}, 1), ({"direction": "down"}, 0), ({"least_change": 0.05}, 0)]
)
def test_a_ratio_heeds_what_matters(random, fields, count):
    out_of = random.poisson(500, 900)
    errors = random.binomial(out_of, np.repeat([0.01, 0.03], [800, 100]))
    assert len(alarms(errors, out_of, **fields)) == count


@pytest.mark.parametrize("peers", [False, True])
def test_one_row_at_a_time_and_saved_midway_gives_replays_alarms(random, peers):
    out_of = random.poisson(100, (900, 3)) * (np.arange(900)[:, np.newaxis] >= [0, 0, 300])
    errors = random.binomial(
        out_of, np.where(np.arange(900)[:, np.newaxis] >= 850, [0.01, 0.01, 0.1], 0.01)
    )
    errors, out_of = (each if peers else each[:, 2] + 1 for each in (errors, out_of))
    detector, found = tocsin.Detector(false_alarm={"every": "30d"}, peers=peers, warmup=100), []
    for i, rows in enumerate(zip(errors, out_of, strict=True)):
        value, total = (
            {f"pod-{m}": x for m, x in enumerate(row)} if peers else row for row in rows
        )
        found += detector.update(value, 1.7e9 + 60 * i, out_of=total)
        detector = pickle.loads(pickle.dumps(detector)) if i % 170 == 0 else detector
    replayed = alarms(errors, out_of, peers, warmup=100)
    assert [(a.index, a.count) for a in found] == [(a["index"], a["count"]) for a in replayed] != []


def test_a_false_verdict_lets_peers_differ_that_much(random):
    detector, values = tocsin.Detector(peers=True), random.normal([100, 100, 100, 150], 3, (400, 4))
    (alarm,) = detector.update_many(dict(enumerate(values[:50].T)))
    detector.judge(alarm, False)
    assert (detector.update_many(dict(enumerate(values[50:].T))), detector.status) == ([], "ok")


@pytest.mark.parametrize(
    ("first", "then", "words"),
    [(None, 5, "began with plain values"), (5, None, "began with counts"), (5, -1, "negative")],
)
def test_a_mistake_with_denominators_is_named_and_changes_nothing(first, then, words):
    detector = tocsin.Detector()
    detector.update(1.0, out_of=first)
    before = detector.to_json()
    with pytest.raises(tocsin.CalibrationError, match=words):
        detector.update(1.0, out_of=then)
    assert detector.to_json() == before
