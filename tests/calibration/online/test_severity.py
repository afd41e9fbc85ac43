"""Critical alarms, bounds, and settings that are changed while a stream lives."""

import copy

import numpy as np
import pytest

import tocsin
from calibration import CalibrationError, online
from service.lifecycle import presence
from tests.rig.live import NOW, Live

MINUTES = NOW - 1e6 + 60.0 * np.arange(5000)


def lived(random, tail, group=False, size=50, **fields):
    """A level of 100 with noise of 1, to whose last values `tail` is added."""
    live, values = (
        Live(group=group, false_alarm={"every": "300d"}, **fields),
        random.normal(100, 1, (1000 + len(tail), 3)),
    )
    values[1000:, 0] += tail
    live.feed(values[:1000] if group else values[:1000, 0], MINUTES, size=200)
    live.feed(values[1000:] if group else values[1000:, 0], MINUTES[1000:], size=size)
    return live


def story(live):
    return [(event.type.removeprefix("alarm."), event.alarm["severity"]) for event in live.events]


GROWING = np.repeat([20, 20, 32, 20, 0], [5, 15, 1, 9, 60])


@pytest.mark.parametrize("group", [False, True])
@pytest.mark.parametrize("size", [1, 90])
@pytest.mark.parametrize("critical", [{"change": "28%"}, 28, {"lasting": "15m"}])
def test_an_incident_escalates_once_and_keeps_its_peak(random, critical, size, group):
    live = lived(random, GROWING, group, size, critical=critical)
    assert story(live) == [
        ("raised", "warning"),
        ("escalated", "critical"),
        ("resolved", "critical"),
    ]
    raised, escalated, resolved = (event.alarm for event in live.events)
    assert escalated["latest"] == pytest.approx(120 if "lasting" in str(critical) else 132, abs=4)
    assert (raised["peak"], resolved["peak"], resolved["latest"]) == pytest.approx(
        (120, 132, 100), abs=4
    )


def test_a_spike_does_not_last_by_waiting_for_its_end(random):
    live = lived(random, np.repeat([20, 0], [1, 40]), critical={"lasting": "5m"})
    assert story(live) == [("raised", "warning"), ("resolved", "warning")]


def test_a_rare_alarm_is_critical_from_the_start_and_others_have_no_grade(random):
    assert story(lived(random, np.full(5, 500), critical={"every": "10y"})) == [
        ("raised", "critical")
    ]
    (event,) = lived(random, np.full(5, 500)).events
    assert (event.alarm["severity"], "critical_at" in event.alarm) == ("warning", False)


def test_a_silence_that_lasts_becomes_critical():
    live = Live(silence="5m", critical={"lasting": "15m"})
    live.send(np.ones(1))
    for _ in range(2):
        due = presence.deadline(live.stream, presence.Lifetimes())
        live.keep(presence.check(live.stream, presence.Lifetimes(), due))
    assert (story(live), due - NOW) == ([("raised", "warning"), ("escalated", "critical")], 900)
    assert presence.deadline(live.stream, presence.Lifetimes()) is None


@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_value_outside_its_bounds_is_critical_even_while_learning(size):
    live, values = Live(bounds={"low": 0, "high": 80}), np.full(100, 50.0)
    values[[3, 9, 60]] = 81, 90, -1
    live.feed(values, size=size)
    found = [(a["index"], a["peak"], a["resolution"]["index"], a["severity"]) for a in live.alarms]
    assert found == [(3, 90, 21, "critical"), (60, -1, 72, "critical")]
    assert (live.alarms[0]["target"], live.alarms[0]["summary"]) == (
        "bounds",
        "s is 81, above its bound of 80",
    )


def test_an_open_bounds_alarm_names_its_member_and_outlives_a_fit_and_a_save(random):
    detector, rows = tocsin.Detector(bounds={"high": 80}), random.normal(50, 1, (700, 2))
    rows[590:, 1] = 85
    found = detector.update_many(dict(zip("ab", rows[:650].T, strict=True)))
    assert (found[0].target, found[0].members[0].stream) == ("bounds", "b")
    again = tocsin.Detector.from_json(detector.to_json())
    later = again.update_many(dict(zip("ab", rows[650:].T, strict=True)))
    assert (again.describe().alarm.target, [a for a in later if a.target == "bounds"]) == (
        "bounds",
        [],
    )


def test_a_fixed_calibration_says_that_it_misses_a_single_value(random):
    said = [str(tocsin.calibrate(random.normal(size=2000), spike=spike)) for spike in (False, True)]
    assert ["A single value raises nothing" in each for each in said] == [True, False]


def edit(live, **fields):
    new = online.parse_settings(live.settings.model_dump(exclude_defaults=True) | fields)
    live.keep(online.edited(live.stream, live.settings, new, "default", tuple(fields), NOW))
    live.settings = new
    if live.stream.needs_fit:
        live.install(live.plan())


@pytest.mark.parametrize("group", [False, True])
def test_a_new_level_is_in_force_at_once_and_all_else_is_kept(random, group):
    live = lived(random, GROWING, group)
    before = live.status()
    edit(live, false_alarm={"arl0": 777})
    after = live.status()
    assert after["alarm_rate"]["promised"] == 1 / 777
    assert [after[name] for name in ("observations", "alarm_count")] == [before["observations"], 1]
    assert live.model.calibration.report.sample.size >= 1000


def test_a_fit_that_was_made_under_older_settings_is_dropped(random):
    live = lived(random, np.zeros(1))
    plan = live.plan()
    edit(live, silence="1h")
    version = live.stream.profile.version
    live.install(plan)
    assert live.stream.profile.version == version


def test_a_fixed_stream_takes_a_new_level_without_its_sample(random):
    live, sample = Live(adapt=False, spike=False), random.normal(size=3000)
    live.calibrate(sample)
    strict = copy.copy(live)
    edit(strict, false_alarm={"arl0": 1e6})
    fitted = tocsin.calibrate(sample, false_alarm={"arl0": 1e6}).report.targets
    assert strict.stream.profile.fit.thresholds == pytest.approx(
        [t.threshold for t in fitted], rel=0.1
    )
    with pytest.raises(CalibrationError, match=r"season cannot be changed.*sample"):
        edit(live, season="1d")


def test_a_stream_can_stop_adapting_and_start_again(random):
    live = lived(random, np.zeros(1))
    for adapt in (False, True):
        edit(live, adapt=adapt)
        version, start = live.stream.profile.version, live.stream.counts[0]
        live.feed(random.normal(100, 1, 500), MINUTES[start:])
        assert (live.stream.profile.version > version, live.status()["status"]) == (adapt, "ok")


def test_the_peak_of_a_fall_is_its_lowest_value_though_the_cycle_climbs_meanwhile(random):
    minutes = np.arange(6 * 1440 + 480)
    values = random.normal(500 - 300 * np.cos(2 * np.pi * minutes / 1440), 2)
    values[-240:] -= 50
    live = Live(false_alarm={"every": "300d"})
    live.feed(values, MINUTES[0] + 60.0 * minutes)
    incident = live.stream.profile.incident
    assert incident["peak"] == values[incident["index"] :].min()
