"""Strict levels, lasting changes and the rarity of alarms."""

import numpy as np
import pytest
from scipy import stats

from calibration import calibrate
from tests.rig.simulation import DAY, INDEPENDENT, STEP, arma, daily, replayed, replayed_group

MILLION = {"false_alarm": {"arl0": 1e6}}


def rows(values, times=(), **fields):
    return [alarm["row"] for alarm in replayed(values, times, **fields).alarms]


def spiky(random, count):
    return (
        random.normal(50, 2, count) + (random.random(count) < 0.01) * random.pareto(2, count) * 100
    )


def test_routine_spikes_are_quiet_and_a_far_smaller_step_is_not(random):
    values = spiky(random, 12_000)
    values[11_800:] += 12
    (row,) = rows(values, **MILLION)
    assert 11_800 <= row < 11_900


def test_a_second_outage_a_week_after_the_first_alarms(random):
    values = daily(random, 24 * DAY)
    for day in (14, 21):
        values[day * DAY :][:100] = 0
    found = np.array(rows(values, STEP * np.arange(len(values)), **MILLION))
    assert (found // DAY).tolist() == [14, 21]
    assert max(found % DAY) < 15


def test_a_fall_to_nothing_at_night_alarms_at_once(random):
    busy = np.arange(20 * DAY) % DAY > DAY / 2
    values = random.poisson(100 + 900 * busy) * random.lognormal(0, 0.04, len(busy))
    values[19 * DAY + 50 :] = 0
    assert 19 * DAY + 50 in rows(values, STEP * np.arange(len(values)))


def test_a_fall_in_noise_is_a_change(random):
    (alarm,) = replayed(random.normal(0, np.repeat([1, 0.2], [5000, 200])), **MILLION).alarms
    assert (alarm["target"], 5000 < alarm["row"] < 5100) == ("steady", True)


def test_an_incident_ends_soon_after_the_stream_returns(random):
    (alarm,) = replayed(random.normal(np.repeat([0, 8, 0], [3000, 100, 100])), **MILLION).alarms
    assert 3100 < alarm["resolution"]["row"] <= 3120


def test_the_increment_that_is_reported_is_the_one_that_runs(random):
    values = np.append(random.lognormal(size=3000), 3 + random.lognormal(size=40))
    done = replayed(values, **MILLION)
    (alarm,), up = done.alarms, done.calibration.report.targets[0]
    tracking = done.calibration.detector.conditioning.tracking
    x = values[alarm["change_index"] : alarm["index"] + 1] - tracking.median
    Z = up.theta0 * (up.k0 + done.calibration.detector.lanes[0].dictionary(x) @ up.K)
    assert (up.mode, alarm["statistic"]) == ("M", pytest.approx(Z.sum(), rel=0.05))


def test_only_sums_of_the_papers_increment_are_called_mode_m(random):
    targets = replayed(random.normal(size=1000)).calibration.report.targets
    named = {target.name for target in targets if target.mode == "M"}
    assert named == {"up", "down", "spread", "steady", "step_up", "step_down"}


@pytest.mark.slow
@pytest.mark.parametrize("law", ["Bernoulli(0.1)", "t3"])
def test_a_stream_uses_its_level_and_a_tenth_of_its_alarms_are_ten_times_rarer(law, random):
    values = INDEPENDENT[law](random, 60_600)
    rarity = np.array([a["rarity"] for a in replayed(values, false_alarm={"arl0": 1000}).alarms])
    assert stats.poisson.ppf(0.001, 60 / 2) < len(rarity) < stats.poisson.ppf(0.999, 60 * 1.5)
    assert rarity.min() >= 1000
    assert np.sum(rarity > 10_000) <= stats.binom.ppf(0.999, len(rarity), 0.15)


def test_a_larger_change_is_rarer_for_every_kind_of_detector(random):
    noise = random.normal(size=(1503, 3))

    def rarities(size):
        values = noise + size * (np.arange(1503) >= 1500)[:, np.newaxis]
        fixed = calibrate(values[:1500, 0], targets=[{"shift": 3}]).alarms(values[1500:, 0])
        found = replayed(values[:, 0]), replayed_group(values)
        return np.array([fixed[0].rarity, *(each.alarms[-1]["rarity"] for each in found)])

    smaller, larger = rarities(7), rarities(12)
    assert np.all(smaller >= 10_000)
    assert np.all(larger >= smaller)
    assert larger[1] > 10 * smaller[1]  # the others clip their values


def test_a_young_group_sees_a_huge_step_at_a_strict_level(random):
    values = np.column_stack([arma([0.8])(random, 1220) for _ in range(5)])
    values[1200:, 1] += 30
    assert 1200 <= replayed_group(values, false_alarm={"arl0": 1e5}).alarms[0]["row"] < 1210


def test_a_refit_during_a_change_does_not_put_off_its_alarm(random):
    calm = random.normal(size=3000)
    due = replayed(calm[:2500], **MILLION).detector.stream.profile.refits.due
    delays = []
    for start in (due - 12, due + 50):
        values = np.append(calm[:start], np.full(200, 1.5) + calm[:200])
        delays.append(rows(values, **MILLION)[0] - start)
    assert 0 < delays[0] < 1.5 * delays[1]


@pytest.mark.slow
def test_without_spike_the_other_statistics_use_the_level(random):
    runs = [
        replayed(random.normal(size=10_600), spike=False, false_alarm={"arl0": 1000})
        for _ in range(6)
    ]
    assert 30 < sum(len(each.alarms) for each in runs) < 60 + 3 * 60**0.5


def test_a_fall_to_nothing_shows_in_a_stream_that_rises_far(random):
    busy = np.repeat(random.random(120) < 0.3, 50) * np.repeat(random.uniform(20, 90, 120), 50)
    values = random.normal(5, 0.3, 6000) + busy
    values[5700:] = random.uniform(0, 0.1, 300)
    assert [row for row in rows(values, **MILLION) if 5700 <= row < 5850]
