"""Which values become observations."""

import numpy as np
import pytest
from hypothesis import example, given, strategies as st

from calibration.online import Detector
from calibration.online.fits import manage
from calibration.online.ingest import watch
from calibration.online.state.batches import Batch
from calibration.online.state.settings import parse_settings, self_calibrating
from tests.rig.simulation import daily, replayed
from tests.service.intake.inputs import seeded

NOW = 1.8e9
STAMPS = st.integers(0, 90) | st.integers(0, 2 * 10**9)
# Runs of a clock that may be wrong, and loose stamps.
BATCHES = st.lists(STAMPS, min_size=1, max_size=8) | st.builds(
    lambda start, step, count: list(range(start, start + step * count, step)),
    STAMPS,
    st.sampled_from([1, 60, 86400]),
    st.integers(1, 40),
)
DAY = 86400


def started(**fields):
    return manage.start("s", "0", {}, self_calibrating(fields), NOW)


def sent(stream, times, values=1, now=NOW):
    return watch.observe(stream, Batch(np.ones(len(times)) * values, np.array(times, float)), now)


def feed(*batches, **fields):
    """What a learning stream makes of each batch of timestamps."""
    stream, answers = started(**fields), []
    for times in batches:
        step = sent(stream, times)
        stream = step.stream
        answers.append(step.answer)
    return answers


def test_repeated_shuffled_and_late_points():
    answers = feed([3, 1, 2], [3, 1, 2], [5, 4, 4], [2.5])
    assert [(a.accepted, a.duplicate_or_late) for a in answers] == [(3, 0), (0, 3), (2, 1), (0, 1)]
    assert [a.accepted for a in feed([3, 3, 1], [3], order="arrival")] == [3, 1]


@pytest.mark.parametrize("wild", [4102444800, 1.5e9 + 86400, 1.7e9])
@pytest.mark.parametrize("before", [0, 50])
def test_one_wild_timestamp_cannot_block_a_stream(wild, before):
    if before == 0 and wild == 1.5e9 + 86400:
        wild += 60 * 86400  # with no usual gap yet, only a month is a leap
    early, later = 1.5e9 + np.arange(before), 1.5e9 + 100 + np.arange(50)
    *_, first, again = feed(early, [wild], later, [*later, wild])
    assert (first.accepted, again.accepted) == (50, 0)


@pytest.mark.parametrize("before", [0, 1])
def test_a_young_stream_recovers_from_a_timestamp_ahead_of_the_clock(before):
    *_, later = feed([NOW - 60] * before, [NOW + 20 * 86400], NOW + 60 * np.arange(50))
    assert later.accepted == 50


def test_a_gap_sent_twice_is_one_gap():
    stream = manage.start("s", "0", {}, self_calibrating({}), NOW)
    for _ in range(2):
        stream = watch.observe(
            stream, Batch(np.array([1, np.nan, 2]), np.arange(3.0), 1), NOW
        ).stream
    assert stream.tally.position == 3


def test_a_real_gap_is_believed():
    *_, late = feed(np.arange(50), 1e6 + np.arange(50), [60])
    assert late.accepted == 0


@seeded
@given(st.lists(BATCHES, max_size=12))
@example([[1e9], [1e9, 0, 1.1e9]])
def test_a_batch_sent_again_at_once_is_never_counted_twice(batches):
    answers = feed(*[batch for batch in batches for _ in range(2)])
    assert all(again.accepted == 0 for again in answers[1::2])


@seeded
@given(st.lists(st.tuples(BATCHES, st.booleans()), max_size=12))
def test_a_retry_counts_for_nothing_after_other_batches_and_resets_of_a_watched_stream(steps):
    stream = started()
    for times, reset in steps:
        stream = sent(stream, times).stream
        if reset and stream.profile.status != "unwatched":
            stream = manage.reset(stream, NOW).stream
    assert not any(sent(stream, times).answer.accepted for times, _ in steps)


@seeded
@given(st.lists(st.tuples(st.integers(600, 300 * DAY), st.integers(1, 40)), max_size=12))
def test_true_time_is_taken_up_after_any_run_of_wrong_clocks(wrong):
    stream, time = sent(started(), 1e9 + np.arange(50)).stream, 1e9 + 50
    for ahead, count in wrong:
        stream, time = sent(stream, time + ahead + np.arange(count)).stream, time + count
    assert sent(stream, time + np.arange(30)).answer.accepted >= 28


@pytest.mark.parametrize("gaps", [9, 20, 90])
def test_one_point_a_little_ahead_costs_only_its_own_place(gaps):
    *_, later = feed(np.arange(50), [49 + gaps], np.arange(50, 150))
    assert later.accepted == 99


@pytest.mark.parametrize("ahead", [[10 * DAY, 300 * DAY], 300 * DAY + 60 * np.arange(17)])
def test_a_shift_after_wild_timestamps_alarms(ahead, random, linear):
    new = manage.calibrate(Batch(random.normal(size=200)), None, parse_settings(linear))
    stream = manage.recalibrate(started(), new, NOW).stream
    times = 1e9 + 60 * np.arange(100)
    for each in (times[:50], 1e9 + np.array(ahead)):
        stream = sent(stream, each, 0).stream
    assert sent(stream, times[70:], 9).answer.alarms


def test_a_stream_that_began_on_a_wrong_clock_comes_back():
    *_, later = feed(1e9 + 20 * DAY + np.arange(50), 1e9 + np.arange(50))
    assert later.accepted == 35


def test_a_stream_that_agrees_with_the_clock_does_not_go_back_for_late_data():
    *_, late = feed(NOW - 5000 + np.arange(50), NOW - 50 + np.arange(50), NOW - 900 + np.arange(50))
    assert late.accepted == 0


@pytest.fixture
def rejecting():
    """A stream whose clock ran an hour ahead for two hours, and has been put right."""
    stream = sent(started(), NOW - 3600 + 60 * np.arange(120)).stream
    return sent(stream, NOW + np.arange(30)).stream


def test_a_stream_that_skips_all_its_values_says_so(rejecting):
    assert (rejecting.profile.status, "late" in rejecting.profile.trouble) == ("unwatched", True)


def test_a_reset_makes_a_rejecting_stream_accept(rejecting):
    step = sent(manage.reset(rejecting, NOW).stream, NOW + 30 + np.arange(5))
    assert (step.answer.accepted, step.stream.profile.status) == (5, "learning")


def test_a_rejecting_stream_takes_up_the_present_by_itself_after_a_minute(rejecting):
    step = sent(rejecting, NOW + 60 + np.arange(5), now=NOW + 61)
    assert (step.answer.accepted, step.stream.profile.trouble) == (5, None)


def test_a_stopped_clock_is_not_taken_for_a_retry():
    assert sent(started(), [5] * 30, np.arange(30)).stream.profile.status == "unwatched"


def test_a_long_retry_is_not_taken_for_a_wrong_clock():
    stream = sent(started(), np.arange(99)).stream
    assert sent(stream, np.arange(99)).stream.profile.trouble is None


def test_wild_timestamps_at_a_refit_cost_no_learnt_cycle(random):
    times = 1e9 + 300 * np.arange(2600.0)
    times[2000:2290] += 300 * DAY
    found = replayed(daily(random, 2600), times, order="arrival")
    assert "daily cycle" in found.detector.stream.profile.fit.learnt


def test_a_young_stream_does_not_go_back_for_a_late_block():
    answers = feed(*(NOW + np.arange(first, first + 5) for first in (-15, -20, -5)))
    assert [each.accepted for each in answers] == [5, 0, 5]


def scraped(times, values, **fields):
    """A stream of remote write that has been sent these samples, one at a time."""
    settings = self_calibrating(fields)
    detector = Detector(manage.start("s", "0", {"__name__": "s"}, settings, NOW), settings)
    for time, value in zip(times, values, strict=True):
        detector.update(Batch(np.array([value], float), np.array([time], float)), NOW)
    return detector


@pytest.mark.parametrize(("joins", "lag"), [(0, 0.3), (0, 14.7), (700, 0.3), (700, 4), (700, 14.7)])
def test_a_counter_from_two_servers_is_watched_as_from_one(random, joins, lag):
    first = 15.0 * np.arange(1100)
    times = np.sort(np.concatenate([first, first[joins:] + lag]))
    totals = np.cumsum(random.poisson(100 * np.diff(times, prepend=0)))
    stream = scraped(1e9 + times, totals, counter=True, false_alarm={"arl0": 1e5}).stream
    assert (stream.profile.alarms.count, stream.profile.status) == (0, "ok")
    assert abs(stream.tally.observations - len(first)) <= 2


@pytest.mark.parametrize(
    ("gaps", "most_lost"),
    [
        ([15] * 20 + [105] + [15] * 20 + [3000] + [15] * 20, 0),
        ([10, 20, 12, 30, 15, 11] * 10, 0),
        ([60] * 20 + [5] * 40, 3),
        ([15, 3000] + [15] * 40, 3),
    ],
    ids=["outages", "uneven", "a shorter interval", "an outage at the start"],
)
def test_one_servers_scrapes_are_not_taken_for_repeats(gaps, most_lost):
    tally = scraped(1e9 + np.cumsum([0, *gaps]), np.arange(len(gaps) + 1)).stream.tally
    assert tally.duplicate_or_late <= most_lost


def test_a_stream_that_is_not_scraped_may_send_in_bursts():
    times = np.cumsum([60] * 20 + [0.1, 60] * 20)
    assert feed(times)[0].accepted == len(times)
