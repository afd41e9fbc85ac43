"""Loose samples become whole rows."""

from dataclasses import replace

import numpy as np
import pytest

from calibration import CalibrationError
from calibration.online.fits import learning
from calibration.online.ingest import groups
from calibration.online.state.batches import MOST_MEMBERS, Frame
from calibration.online.state.stream import Stream
from service.ingest import scrapes
from service.observations import Scrape
from tests.rig.live import NOW, Live


def scrape(live, *samples, stale=()):
    """Each sample is a member and a time, which is also its value."""
    names = [*dict.fromkeys([name for name, _ in samples]), *stale]
    owners, times = (
        np.array([names.index(n) for n, _ in samples], np.intp),
        np.array([t for _, t in samples], float),
    )
    gone = range(len(names) - len(stale), len(names))
    return live.keep(
        scrapes.observe(live.stream, Scrape(names, owners, times, times, gone), NOW, None)
    )


def rows(live):
    return np.nan_to_num(live.history.rows, nan=-1)[8:].tolist()


@pytest.fixture
def live():
    """A group of three that has closed eight rows, the last at time 105."""
    started = Live(group=True)
    scrape(started, *((name, 15 * i) for i in range(8) for name in "abc"))
    assert started.stream.counts[0] == 8
    return started


def test_a_row_closes_when_its_last_member_reports(live):
    assert [scrape(live, (name, 120)).accepted for name in "cab"] == [0, 0, 1]


def test_a_member_that_lags_by_some_scrapes_still_joins_its_rows(live):
    scrape(live, *((name, time) for time in (120, 135, 150) for name in "ab"))
    scrape(live, ("c", 120), ("c", 135), ("c", 150))
    assert rows(live) == [[120] * 3, [135] * 3, [150] * 3]


def test_a_retried_request_counts_once(live):
    for samples in [[("a", 120), ("b", 120)]] * 2 + [[("c", 120)]] * 2 + [[("a", 30)]]:
        scrape(live, *samples)
    assert rows(live) == [[120] * 3]


def test_a_member_that_vanishes_is_waited_for_only_once(live):
    closed = [scrape(live, ("a", time), ("b", time)).accepted for time in range(120, 240, 15)]
    assert (sum(closed), closed[-2:]) == (8, [1, 1])


def test_a_stale_member_is_not_waited_for(live):
    assert scrape(live, ("a", 120), ("b", 120), stale="c").accepted == 1


def test_a_new_member_that_always_comes_last_is_waited_for(live):
    for time in (120, 135):
        scrape(live, *((name, time) for name in "abc"))
        scrape(live, ("d", time))
    assert rows(live)[-1] == [135] * 4


def test_members_with_their_own_offsets_share_rows():
    live = Live(group=True)
    for i in range(20):
        scrape(live, ("a", 15 * i))
        scrape(live, ("b", 15 * i + 7))
    assert rows(live) == [[15 * i, 15 * i + 7] for i in range(8, 20)]


def test_a_wild_timestamp_deafens_neither_its_member_nor_the_group(live):
    scrape(live, ("a", 1e7))
    for time in range(120, 240, 15):
        scrape(live, *((name, time) for name in "abc"))
    assert rows(live)[-1] == [225] * 3


def test_members_past_the_limit_are_left_out_with_a_problem(live):
    scrape(live, *((f"n{i}", 120) for i in range(MOST_MEMBERS)))
    assert (len(live.stream.profile.members), "5,000" in live.stream.profile.trouble) == (
        MOST_MEMBERS,
        True,
    )


def test_a_member_that_has_left_gives_up_its_place(random):
    live, values = Live(group=True), random.normal(size=(3600, 3))
    live.feed(values[:700])
    for part in np.split(values[700:3500, :2], 56):
        live.keep(groups.observe_rows(live.stream, Frame(("m0", "m2"), part), NOW))
        if live.stream.needs_fit:
            live.install(live.plan())
    live.keep(groups.observe_rows(live.stream, Frame(("m0", "new", "m2"), values[3500:]), NOW))
    assert live.stream.profile.members == ("m0", "new", "m2")


@pytest.fixture
def fitted(random):
    """A group of m0 and m1 with a detector, whose last row was at time 1485."""
    started = Live(group=True, warmup=100)
    started.feed(random.normal(size=(100, 2)), 15 * np.arange(100))
    return started


@pytest.mark.parametrize("lag", [90, 6000])
def test_a_member_that_always_lags_is_named_until_it_is_on_time(fitted, lag):
    for time in range(1500, 1800, 15):
        scrape(fitted, ("m0", time), ("m1", time), ("slow", time - lag))
    assert fitted.stream.profile.trouble.endswith("One is slow")
    scrape(fitted, ("m0", 1800), ("m1", 1800), ("slow", 1800))
    assert fitted.stream.profile.trouble is None


def test_a_group_has_gone_if_its_last_values_come_with_their_stale_markers(live):
    live.stream = Stream(replace(live.stream.profile, remote=True), live.stream.state)
    times = np.full(3, 120.0)
    sent = Scrape(list("abc"), np.arange(3), times, times, range(3))
    assert scrapes.observe(live.stream, sent, NOW, None).stream.profile.status == "gone"


@pytest.mark.parametrize(("time", "status"), [(105, "gone"), (120, "learning")])
def test_only_a_new_sample_brings_back_a_group_that_has_gone(live, time, status):
    live.stream = Stream(replace(live.stream.profile, remote=True), live.stream.state)
    scrape(live, stale="abc")
    scrape(live, ("a", time))
    assert live.stream.profile.status == status


@pytest.fixture
def fixed(random):
    started = Live(group=True, adapt=False)
    started.calibrate(random.normal(size=(200, 2)))
    return started


def test_a_fixed_group_refuses_a_row_with_none_of_its_members(fixed):
    with pytest.raises(CalibrationError, match="none of these members, such as 'M0'"):
        groups.observe_rows(fixed.stream, Frame(("M0", "M1"), np.ones((1, 2))), NOW)


def test_a_fixed_group_names_a_member_that_it_cannot_watch(fixed):
    step = groups.observe_rows(fixed.stream, Frame(("m0", "M1"), np.ones((1, 2))), NOW)
    assert step.stream.profile.trouble.endswith("One is M1")


def test_a_member_that_is_named_like_a_counter_but_falls_is_a_gauge(random):
    rows = np.column_stack([random.normal(50, 2, 600), random.poisson(5, 600).cumsum()])
    found = learning.counters(["sessions_count", "requests_count"], rows, Live().settings)
    assert found.tolist() == [False, True]
