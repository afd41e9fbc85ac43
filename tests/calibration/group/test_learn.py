"""What a group finds, and what it leaves alone."""

import copy

import numpy as np
import pytest
from scipy import stats

from calibration.group.memory import GroupMemory
from tests.rig import groups
from tests.rig.live import Live
from tests.rig.simulation import GROUPS, STEP, daily, replayed_group

STRICT = {"false_alarm": {"arl0": 100_000}}


def first_after(rows, start, **fields):
    alarms = replayed_group(rows, **STRICT | fields).alarms
    return next(alarm for alarm in alarms if alarm["row"] >= start)


@pytest.mark.parametrize("members", [2, 30])
@pytest.mark.parametrize("law", GROUPS)
def test_the_level_holds(law, members):
    assert groups.false_alarms(law, members, 6000, 1000, seed=0) <= stats.poisson(6).ppf(0.99)


def test_the_default_level_holds_for_a_few_heavy_tailed_members():
    alarms = sum(groups.false_alarms("heavy-tailed", 6, 20_000, 10_000, seed) for seed in range(4))
    assert alarms <= stats.poisson(8).ppf(0.99)


def test_the_peak_that_raised_an_alarm_is_remembered(random):
    """A fit levels the members afresh, so the two differ a little."""
    live, heights = Live(group=True, false_alarm={"arl0": 300}), {}
    for rows in GROUPS["correlated AR(0.8)"](random, (4000, 10)).reshape(-1, 50, 10):
        detector, seen = live.model.detector, len(live.alarms)
        live.feed(rows)
        for alarm in (each for each in live.alarms[seen:] if each["target"] == "jump"):
            heights[alarm["index"]] = alarm["statistic"] / detector.lanes[0].K[-1]
    peaks, learnt = GroupMemory.of(live.model.memory).peaks, live.stream.profile.refits.learnt_to
    first = learnt - peaks.observations
    shares = [
        peaks.heights[0, (index - first) // peaks.block] / height
        for index, height in heights.items()
        if index < learnt
    ]
    assert min(shares) > 0.9


@pytest.mark.parametrize(("risen", "published"), [(1, 24.5), (3, 13.8), (10, 5.8)])
def test_a_rise_is_found_nearly_as_soon_as_by_the_best_rule_for_it(risen, published):
    """The figures are those of Xie and Siegmund (2013)."""
    found = [delay for seed in range(3) for delay in groups.delays(risen, 12, seed)]
    assert np.mean(found) < 1.25 * published + 2 * stats.sem(found)


@pytest.mark.parametrize("law", GROUPS)
def test_one_member_far_out_is_named_first(law, random):
    rows = GROUPS[law](random, (1300, 12))
    rows[1200:, 7] += 15 * rows[:, 7].std()
    alarm = first_after(rows, 1200)
    assert (alarm["row"] < 1210, alarm["members"][0]["stream"]) == (True, "m7")


def test_members_that_stop_agreeing_alarm_though_each_looks_as_before(random):
    rows = random.normal(size=(1300, 1)) + 0.1 * random.normal(size=(1300, 6))
    rows[1200:, 2] = random.normal(size=100)
    alarm = first_after(rows, 1200)
    assert (alarm["target"], alarm["row"] < 1215, alarm["members"][0]["stream"]) == (
        "disagree",
        True,
        "m2",
    )


@pytest.fixture
def motley(random):
    """A cycle, its duplicate, constants, a counter with a restart, and members with gaps or a late start."""
    cycle, total = daily(random, 2500), random.poisson(50, 2500).cumsum()
    total[1500:] -= total[1499]
    rows = np.column_stack(
        [cycle, cycle, np.zeros(2500), np.ones(2500), total, random.normal(size=(2500, 3))]
    )
    rows[random.random(2500) < 0.2, 5] = rows[:1300, 6] = rows[1100:, 7] = np.nan
    return rows


def test_awkward_members_raise_no_alarm(motley):
    assert replayed_group(motley, STEP * np.arange(2500), **STRICT).alarms == []


@pytest.mark.parametrize(("column", "by"), [(3, -1), (5, 30), (6, 30)])
def test_awkward_members_are_watched(motley, column, by):
    motley[2400:, column] += by
    alarm = first_after(motley, 2400, times=STEP * np.arange(2500))
    assert (alarm["row"] < 2410, alarm["members"][0]["stream"]) == (True, f"m{column}")


def test_an_undeclared_counter_is_watched_as_a_rate(motley):
    motley[2400:, 4] += 500 * np.arange(100)
    first = first_after(motley, 2400, times=STEP * np.arange(2500))["members"][0]
    assert first["baseline"] == pytest.approx(50 / STEP, rel=0.2)


def test_a_second_fault_is_reported_while_the_first_lasts(random):
    rows = GROUPS["correlated AR(0.8)"](random, (1600, 8))
    rows[1200:, 0] += 40
    rows[1450:, 5] += 40
    alarms = replayed_group(rows, **STRICT).alarms
    assert [(a["row"] // 10, a["members"][0]["stream"]) for a in alarms] == [
        (120, "m0"),
        (145, "m5"),
    ]


@pytest.mark.parametrize("law", ["independent", "correlated AR(0.8)"])
def test_a_step_that_lasts_alarms_once_and_becomes_the_baseline(law, random):
    rows = GROUPS[law](random, (3500, 5))
    rows[1200:, 1] += 30
    assert [a["resolution"]["reason"] for a in replayed_group(rows, **STRICT).alarms] == [
        "new_baseline"
    ]


def test_a_labelled_incident_is_found_sooner_the_next_time(random):
    pattern, found = np.resize([0.7, -0.7], 20), {}
    sample, labels = random.normal(size=(1700, 20)), np.repeat([0.0, 1.0], [1500, 200])
    later = random.normal(size=(40, 60, 20)) + pattern * (np.arange(60) >= 20)[:, np.newaxis]
    for taught, given in enumerate(
        [(sample[:1500],), (sample + np.outer(labels, pattern), labels)]
    ):
        fitted = Live(group=True, adapt=False)
        fitted.calibrate(*given)
        for rows in later:
            live = copy.copy(fitted)
            live.send(rows)
            found.setdefault(taught, []).append(live.alarms[0]["index"] - 19 if live.alarms else 41)
    assert 0 < np.mean(found[True]) < 0.7 * np.mean(found[False])


def test_cutting_rows_into_batches_changes_nothing(random):
    sample, rows = (GROUPS["correlated AR(0.8)"](random, (size, 4)) for size in (600, 300))
    rows[100:150, 2] += 30
    whole, cut = Live(group=True, adapt=False), Live(group=True, adapt=False)
    for live, size in ((whole, 300), (cut, 7)):
        live.calibrate(sample)
        live.feed(rows, size=size)
    assert whole.alarms == cut.alarms != []
    assert np.array_equal(whole.stream.running, cut.stream.running)


@pytest.mark.parametrize("warmup", [100, 600])
@pytest.mark.parametrize("usual", [0, 7, 800])
def test_a_still_member_that_has_left_is_not_said_to_have_recovered(usual, warmup, random):
    rows = np.column_stack([np.full(warmup + 380, float(usual)), np.zeros(warmup + 380)])
    rows[warmup + 14 :, 0] = 400
    (alarm,) = replayed_group(rows, warmup=warmup).alarms
    assert alarm["resolution"] is None
