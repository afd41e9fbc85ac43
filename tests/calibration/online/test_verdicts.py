import copy

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from tests.rig.live import Live

STRICT = {"false_alarm": {"arl0": 100_000}}
KINDS = {
    "tracked": {},
    "fixed": {"adapt": False},
    "own targets": {"targets": [{"shift": 1}]},
    "group": {"group": True},
}


def bump(live, random, size, length=20):
    """How many rows in it alarms, if it does."""
    moves, before, start = (
        np.repeat([0, size, 0], [60, length, 90]),
        len(live.alarms),
        live.stream.counts[0],
    )
    values = random.normal(moves)
    live.feed(
        np.column_stack([values, random.normal(size=len(moves))])
        if live.stream.profile.is_group
        else values
    )
    return live.alarms[before]["index"] - start - 60 if live.alarms[before:] else None


@pytest.fixture(params=KINDS)
def live(request, random):
    started = Live(**KINDS[request.param], **STRICT)
    started.feed(random.normal(size=(1500, 2) if request.param == "group" else 1500))
    return started


@pytest.fixture
def dismissed(live, random):
    assert bump(live, random, 10) is not None
    live.judge(live.alarms[-1], False)
    return live


def test_the_like_of_a_false_alarm_is_quiet(dismissed, random):
    assert bump(dismissed, random, 10) is None


def test_something_much_larger_still_alarms(dismissed, random):
    assert 0 <= bump(dismissed, random, 40) < 10


def test_a_false_verdict_can_be_taken_back(dismissed, random):
    dismissed.judge(dismissed.alarms[-1], None)
    assert 0 <= bump(dismissed, random, 10) < 10


def test_a_false_verdict_ends_its_open_incident(live, random):
    rows = random.normal(size=(200, 2)) + [10, 0]
    live.feed(rows[:40] if live.stream.profile.is_group else rows[:40, 0].copy())
    live.judge(live.alarms[-1], False)
    live.feed(rows[40:] if live.stream.profile.is_group else rows[40:, 0].copy())
    assert live.stream.profile.status == "ok"


def test_a_confirmed_incident_does_not_become_the_baseline(random):
    live = Live(**STRICT)
    live.feed(random.normal(np.repeat([0, 10], [1000, 50])))
    live.judge(live.alarms[-1], True)
    live.feed(random.normal(10, 1, 2000))
    assert (len(live.alarms), live.stream.profile.status) == (1, "alarm")


@pytest.mark.parametrize("kind", ["tracked", "fixed"])
def test_the_like_of_a_confirmed_incident_is_found_sooner(kind, random):
    live = Live(**KINDS[kind], **STRICT)
    live.feed(random.normal(size=1500))
    assert bump(live, random, 2.5, 40) is not None
    taught = copy.copy(live)
    taught.judge(taught.alarms[-1], True)
    gains = [
        bump(copy.copy(live), np.random.default_rng(seed), 2.5, 40)
        - bump(copy.copy(taught), np.random.default_rng(seed), 2.5, 40)
        for seed in range(30)
    ]
    assert np.mean(gains) > 2 * np.std(gains) / np.sqrt(len(gains))


def test_confirmed_incidents_do_not_become_a_habit(random):
    live = Live()
    live.feed(random.normal(size=1000))
    for _ in range(15):
        assert bump(live, random, 9, 3) is not None
        live.judge(live.alarms[-1], True)


def test_a_confirmed_spike_brings_no_alarms_on_a_streams_usual_wandering(random):
    values = lfilter([1], [1, -0.995], random.normal(size=16_000))
    values[6000] += 14
    live = Live(**STRICT)
    live.feed(values[:6100])
    assert live.alarms[-1]["index"] == 6000
    taught = copy.copy(live)
    taught.judge(taught.alarms[-1], True)
    for each in (live, taught):
        each.feed(values[6100:])
    assert len(taught.alarms) <= len(live.alarms)


def test_the_like_of_a_confirmed_incident_alarms_though_another_was_called_false(live, random):
    for true in (True, False):
        assert bump(live, random, 15, 5) is not None
        live.judge(live.alarms[-1], true)
    assert bump(live, random, 15, 5) is not None


def test_after_a_restart_a_verdict_covers_only_its_own_alarm(random):
    live = Live(adapt=False, after_alarm="restart", **STRICT)
    live.feed(random.normal(size=1000))
    bump(live, random, 2.5), bump(live, random, 100)
    live.judge(live.alarms[0], False)
    assert bump(live, random, 100) is not None


def test_a_member_does_not_inherit_a_verdict_with_its_column(random):
    live = Live(group=True, history=200, warmup=200, **STRICT)
    rows = random.normal(size=(1500, 2))
    rows[400, 1], rows[500:, 1] = 500, np.nan
    live.feed(rows[:500])
    live.judge(live.alarms[-1], False)
    assert live.stream.profile.marks.verdicts[0].parts[0].column == 1
    live.feed(rows[500:])
    assert live.stream.profile.members[1] == ""
    assert 1 not in [part.column for part in live.stream.profile.marks.verdicts[0].parts]


def test_a_tolerated_rise_does_not_make_the_return_from_it_an_alarm(random):
    alarmed = 0
    for _ in range(20):
        live = Live(false_alarm={"arl0": 10_000})
        live.feed(random.normal(size=2000))
        live.feed(random.normal(5, 0.4, 12))
        live.judge(live.alarms[-1], False)
        before = len(live.alarms)
        live.feed(random.normal(*np.repeat([[0, 4.5, 0], [1, 0.4, 1]], [60, 30, 60], axis=1)))
        alarmed += len(live.alarms) > before
    assert alarmed <= stats.binom.ppf(0.99, 20, 150 / 10_000)
