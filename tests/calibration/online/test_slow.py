"""Streams of a value a day or so, and short files."""

import numpy as np
import pytest
from scipy import stats

import tocsin
from calibration.baseline.bins import width_for
from tests.rig.simulation import replayed

DAY = 86400.0


def days(count):
    return 1_740_960_000 + DAY * np.arange(count)


def test_a_live_daily_stream_is_watched_within_four_weeks_at_one_false_alarm_a_year(random):
    detector = tocsin.Detector()
    for value, time in zip(random.normal(size=28), days(28), strict=True):
        detector.update(value, time)
    assert detector.status == "ok"
    assert 1 / detector.describe().alarm_rate.promised == pytest.approx(365, abs=1)


@pytest.mark.parametrize(("night", "factor"), [(30, 1.08), (99, 1.15)])
def test_a_regression_in_100_nightly_values_is_found(night, factor, random):
    found = 0
    for _ in range(20):
        values = random.normal(100, 2, 100) * np.where(np.arange(100) >= night, factor, 1)
        found += any(night <= a["row"] < night + 14 for a in replayed(values, days(100)).alarms)
    assert found >= stats.binom.ppf(0.01, 20, 0.95)


def test_a_day_of_the_month_is_learnt(random):
    dates = days(500).astype("datetime64[s]").astype("datetime64[D]")
    firsts = np.flatnonzero(dates == dates.astype("datetime64[M]"))
    values = random.normal(8000, 300, 500)
    values[firsts[:-1]] *= 3
    late = {alarm["row"] for alarm in replayed(values, days(500)).alarms} & set(firsts[6:])
    assert late == {firsts[-1]}


@pytest.mark.parametrize("hours", [2, 3, 4, 6, 8, 12])
def test_a_slow_streams_bins_hold_equally_many_values(hours):
    assert width_for(3600.0 * hours) % (3600 * hours) == 0


def test_growth_is_learnt_beside_a_weekly_cycle(random):
    values = random.normal(500 + np.arange(600) - 100 * (np.arange(600) % 7 == 6), 5)
    late = [alarm for alarm in replayed(values, days(600)).alarms if alarm["row"] > 150]
    assert len(late) <= stats.poisson.ppf(0.99, 450 / 365)


def test_a_daily_stream_keeps_its_quiet_weekend_at_every_refit(random):
    for count in range(30, 70):
        values = np.where(np.arange(count) % 7 < 5, 1, 0.4) * random.normal(1, 0.03, count)
        assert "weekly cycle" in replayed(values, days(count)).detector.stream.profile.fit.learnt


def test_noise_in_40_nightly_values_is_seldom_taken_for_a_weekly_cycle(random):
    fits = (
        replayed(random.normal(size=40), days(40)).detector.stream.profile.fit for _ in range(200)
    )
    assert sum("weekly cycle" in fit.learnt for fit in fits) <= stats.binom.ppf(0.99, 200, 0.05)
