"""Which refits only keep up, and that they lose nothing that a whole fit would have learnt."""

import copy

import numpy as np
import pytest

from calibration import learn
from calibration.formats.records import FULL
from calibration.memory import Memory
from calibration.online.state.schedule import LONGEST_WAIT
from calibration.threshold.peaks import Score
from tests.rig.live import Live

AGE = 12 * 1440


def minutes(live, count):
    return 1.7e9 + 60.0 * (live.stream.counts[0] + np.arange(count))


def refitted(live, values=None):
    """Whether the next refit solved the increments again."""
    before, count = (
        live.model.detector.lanes,
        live.stream.profile.refits.due - live.stream.counts[0],
    )
    noise = np.random.default_rng(live.stream.counts[0]).normal(size=count)
    live.send(
        noise if values is None else values, minutes(live, count if values is None else len(values))
    )
    assert live.stream.needs_fit
    live.install(live.plan())
    return live.model.detector.lanes != before


@pytest.fixture(scope="module")
def old():
    """A stream of twelve days, just after a whole fit."""
    live = Live(false_alarm={"arl0": 1e6})
    live.feed(np.random.default_rng(0).normal(size=AGE), minutes(live, AGE), size=LONGEST_WAIT)
    while not refitted(live):
        pass
    return live


@pytest.fixture
def live(old):
    return copy.copy(old)


def test_a_quiet_stream_is_solved_again_about_once_a_day(live):
    solved = [refitted(live) for _ in range(12)]
    assert 3 <= sum(solved) <= 5
    assert all(any(solved[i : i + 4]) for i in range(9))


def test_keeping_up_remembers_what_a_whole_fit_would(live, monkeypatch):
    twin = copy.copy(live)
    assert not refitted(live)
    monkeypatch.setattr(learn, "kept_up", lambda *_: None)
    assert refitted(twin)
    kept, whole = (Memory.of(each.model.memory) for each in (live, twin))
    assert kept.learnt == whole.learnt == live.stream.counts[0]
    # Means are stored to a sixteenth of the resolution, which only a whole fit measures again.
    np.testing.assert_allclose(kept.bins.mean, whole.bins.mean, atol=kept.resolution / 8)
    single = [Score.SPIKE, Score.DIP, Score.BURST, Score.RANGE]
    np.testing.assert_array_equal(kept.peaks.heights[single], whole.peaks.heights[single])
    levels = [each.model.detector.conditioning.tracking.level for each in (live, twin)]
    assert levels[0] == levels[1]


def test_keeping_up_remembers_how_high_the_running_sum_went(live, random):
    values = random.normal(size=LONGEST_WAIT)
    values[-150:-140] = 1.5
    assert not refitted(live, values)
    shares = live.history.records["statistics"][-200:-100, 0] / FULL
    threshold, peaks = live.model.detector.lanes[0].threshold, Memory.of(live.model.memory).peaks
    assert 0.2 < shares.max() < 1
    assert peaks.heights[Score.UP, -4:].max() / threshold == pytest.approx(
        shares.max(), abs=2 / FULL
    )


def test_an_incident_is_learnt_at_once(live, random):
    values = random.normal(size=80)
    values[10] = 40
    assert refitted(live, values)
    assert len(live.alarms) == 1


def test_a_new_share_of_a_level_is_heeded_at_the_next_refit(live):
    live.settings = live.settings.shared_by(2)
    assert refitted(live)
    assert live.model.detector.arl0 == 2e6
