"""The closed loop that keeps a shared level."""

import numpy as np
import pytest

from calibration import online
from calibration.online.state.alarms import rfc3339
from calibration.online.state.sharing import FAR_RARER, TOGETHER, Bar, held_in_turn, screened
from tests.rig.live import NOW, Live

ARL0, PERIOD, PERIODS = 1000.0, 86400.0, 40


def passed(times, powers, **fields):
    """The times of the alarms that pass, each so many powers of ten over its level."""
    alarms = [
        {"timestamp": rfc3339(time), "rarity": ARL0 * 10.0**power, "lasting": False} | fields
        for time, power in zip(times, powers, strict=True)
    ]
    held_in_turn([(alarm, ARL0) for alarm in alarms], PERIOD)
    return [time for time, alarm in zip(times, alarms, strict=True) if not alarm.get("held")]


HOSTILE = {
    "all just rare enough": lambda random, n: np.zeros(n),
    "all just short of far rarer": lambda random, n: np.full(n, FAR_RARER - 0.01),
    "ever rarer": lambda random, n: np.linspace(0, FAR_RARER - 0.01, n),
    "ramps": lambda random, n: np.arange(n) % 60 / 60 * FAR_RARER,
    "at random": lambda random, n: random.uniform(0, FAR_RARER, n),
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_the_bound_holds_on_hostile_input_and_the_level_is_used(kind, random):
    times = np.arange(0, PERIODS * PERIOD, 2 * TOGETHER)
    count = len(passed(times, HOSTILE[kind](random, len(times))))
    assert PERIODS - 1 <= count <= PERIODS + FAR_RARER + 1


@pytest.mark.parametrize(
    ("power", "fields"), [(0, {"lasting": True}), (0, {"verdict": "true"}), (FAR_RARER, {})]
)
def test_what_lasts_or_is_confirmed_or_is_far_rarer_always_passes(power, fields):
    times = np.arange(100) * 2 * TOGETHER
    assert len(passed(times, [power] * 100, **fields)) == 100


def test_alarms_that_come_together_count_once():
    times = [*range(50), 1000, PERIOD + 100]
    assert passed(times, [0] * 52) == [*range(50), PERIOD + 100]


def test_a_new_alarm_escalates_though_the_one_before_it_was_held(random):
    live, times = Live(critical=30), NOW - 1e6 + 60.0 * np.arange(1400)
    values = random.normal(100, 1, 1400)
    values[1000:1002] += 12
    values[1300:] += np.repeat([20, 40], 50)
    live.feed(values[:1002], times, size=200)
    before = live.stream.profile
    before = before.with_alarms(incident=before.incident | {"held": True})
    step = online.observe(live.stream, online.Batch(values[1002:], times[1002:]), NOW)
    events = screened(before, step, Bar(PERIOD), NOW).events
    assert [e.alarm["index"] for e in events if e.type == "alarm.escalated"] == [1350]
