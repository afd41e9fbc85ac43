"""Loose samples become whole rows."""

from dataclasses import replace

import numpy as np
import pytest

from calibration import CalibrationError
from calibration.formats import Tally
from calibration.online import group_key, packed, rfc3339
from calibration.online.fits import learning
from calibration.online.ingest import groups
from calibration.online.state.batches import MOST_MEMBERS, Batch, Frame
from calibration.online.state.stream import Stream
from service.ingest import scrapes
from service.observations import Scrape, aligned
from tests.rig.live import NOW, Live


def scrape(live, *samples, stale=(), now=NOW):
    """Each sample is a member and a time, which is also its value unless one follows."""
    places = {name: i for i, name in enumerate(dict.fromkeys([*(s[0] for s in samples), *stale]))}
    owners = np.array([places[each[0]] for each in samples], np.intp)
    times, values = (np.array([each[i] for each in samples], float) for i in (1, -1))
    sent = Scrape(list(places), owners, values, times, [places[name] for name in stale])
    answer = live.keep(scrapes.observe(live.stream, sent, float(now), None))
    if live.stream.needs_fit:
        live.install(live.plan())
    return answer


def codes(live):
    return [each["code"] for each in live.status()["problems"]]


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
    closed = [scrape(live, ("a", t), ("b", t), now=t).accepted for t in range(120, 270, 15)]
    assert (sum(closed), closed[-2:]) == (10, [1, 1])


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
        scrape(fitted, ("m0", time), ("m1", time), ("slow", time - lag), now=time)
    assert (codes(fitted), fitted.stream.profile.trouble[-10:]) == (["odd_clock"], "It is slow")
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


def delivered(random, stamps, shards, delay, retries):
    """The rows that come of each member's `stamps`, where a sample's value is its scrape's number.

    Shards send in order but at their own pace, each up to `delay` scrapes behind the first.
    """
    live, (count, members) = Live(group=True, warmup=10_000), stamps.shape
    owners, sent = random.integers(shards, size=members), np.full(shards, 10)

    def send(chosen, first, stop):
        samples = [(f"m{m}", stamps[i, m], i) for i in range(first, stop) for m in chosen]
        scrape(live, *(each for each in samples if np.isfinite(each[1])))

    send(range(members), 0, 10)
    while sent.min() < count:
        shard = random.choice(np.flatnonzero(sent < min(sent.min() + delay, count)))
        stop = random.integers(sent[shard], min(sent.min() + delay, count)) + 1
        for _ in range(1 + (random.random() < retries)):
            send(np.flatnonzero(owners == shard), sent[shard], stop)
        sent[shard] = stop
    return live.history.rows


@pytest.mark.parametrize("seed", range(25))
def test_the_rows_are_the_same_under_any_delay_retry_or_sharding(seed):
    random = np.random.default_rng(seed)
    members, interval = random.integers(2, 30), random.choice([1, 15, 60])
    skews = interval * random.uniform(0, 0.4, members)
    skews += interval * random.integers(-3, 4, members) * (random.random(members) < 0.2)
    stamps = 1e6 + interval * np.arange(70)[:, np.newaxis] + skews
    stamps[20:60][random.random((40, members)) < 0.03] = np.nan
    calm = delivered(random, stamps, 1, 1, 0)
    rough = delivered(random, stamps, random.integers(2, 9), random.integers(2, 10), 0.3)
    assert (len(calm) >= 64, np.array_equal(calm, rough, equal_nan=True)) == (True, True)


def test_shards_that_catch_up_one_after_another_lose_nothing(live):
    for name in "abc":  # after 130 seconds of refusals
        scrape(live, *((name, time) for time in range(120, 255, 15)), now=NOW + 130)
    assert rows(live) == [[time] * 3 for time in range(120, 255, 15)]


@pytest.mark.parametrize("jitter", [0.5, 0.9])
def test_members_with_times_of_their_own_give_a_row_for_each_scrape(random, jitter):
    live, stamps = Live(group=True), 15 * (np.arange(200) - random.uniform(0, jitter, (30, 200)))
    for own in stamps.T:
        scrape(live, *((str(m), time) for m, time in enumerate(own)))
    read = aligned({str(m): Batch(own, own) for m, own in enumerate(stamps)})
    assert (live.stream.counts[0], len(read.values)) == (200, 200)


def test_a_second_senders_copies_make_no_rows(live):
    for time in range(120, 240, 15):
        for offset in (0, 0.4):
            scrape(live, *((name, time + offset) for name in "abc"))
    assert rows(live) == [[time] * 3 for time in range(120, 240, 15)]


@pytest.mark.parametrize("since", [0, 120])
@pytest.mark.parametrize("skew", [90, 600, 7200, 1e7, -90, -600, -7200])
def test_an_odd_clock_is_named_and_costs_the_others_nothing(random, skew, since):
    live = Live(group=True, warmup=100)
    for i in range(240):
        values, time = random.normal(size=10) + 20 * (i >= 225) * (np.arange(10) == 1), 1e6 + 15 * i
        stamps = time + skew * (i >= since) * (np.arange(10) == 9)
        scrape(live, *zip(map(str, range(10)), stamps, values, strict=True), now=time)
    alarm = live.alarms[-1]
    assert (alarm["members"][0]["stream"], alarm["timestamp"]) == ("1", rfc3339(1e6 + 15 * 225))
    assert (codes(live), live.stream.profile.trouble[-7:]) == (["odd_clock"], "It is 9")
    assert np.isfinite(live.history.rows[:, 1]).sum() == 240
    assert np.isfinite(live.history.rows[-1, 9])


def test_series_that_are_stamped_far_behind_up_are_watched(random):
    live = Live(group=True, warmup=100)
    for i in range(200):
        values, time = random.normal(size=10) + 20 * (i >= 190) * (np.arange(10) == 1), 1e6 + 15 * i
        scrape(live, ("up", time, 1), now=time)
        scrape(live, *((str(m), time - 600, value) for m, value in enumerate(values)), now=time)
    assert (live.alarms[-1]["members"][0]["stream"], live.stream.tally.duplicate_or_late) == (
        "1",
        0,
    )


def test_a_group_follows_its_senders_clock_when_that_is_set_right(live):
    for time in [*range(86_400, 86_550, 15), *range(270, 600, 15)]:
        scrape(live, *((name, time) for name in "abc"), now=min(time, 600))
    assert rows(live)[-1] == [585] * 3


def test_old_scrapes_that_are_all_sent_again_count_once(live):
    for time in [*range(120, 600, 15), *range(0, 660, 15)]:
        for name in "abc":
            scrape(live, (name, time))
    assert rows(live) == [[time] * 3 for time in range(120, 660, 15)]


def test_samples_that_were_waiting_in_format_2_join_their_row():
    numbers = np.array([2, 120, 105, 120, 7, np.nan])  # two members' latest times, and an open row
    tally = packed(Tally(watermark=105, usual_gap=15, run_size=8, run_start=0)).tobytes()
    state = tally + numbers.tobytes() + numbers.nbytes.to_bytes(8, "little")
    live = Live(group=True)
    live.stream = Stream.stored(
        2, {"name": group_key("g"), "epoch": "0", "members": ["a", "b"]}, state
    )
    scrape(live, ("b", 120, 8))
    assert live.history.rows.tolist() == [[7, 8]]


def test_members_that_are_marked_stale_are_not_expected(fitted):
    scrape(fitted, ("m0", 1500, 0), stale=["m1"])
    status = fitted.status()
    assert (status["members_watched"], status["members_expected"], codes(fitted)) == (1, 1, [])


def test_a_running_total_keeps_its_own_rate_wherever_its_row_lies(random):
    live, names = Live(group=True), [f"m{i}_total" for i in range(6)]
    stamps = 15 * np.arange(60)[:, np.newaxis] + random.uniform(0, 13, (2, 6)).repeat(30, axis=0)
    for own in stamps:  # half way, another server takes over with offsets of its own
        scrape(live, *zip(names, own, 100 * own, strict=True))
    rates = np.diff(live.history.rows, axis=0) / np.diff(live.history.times)[:, np.newaxis]
    assert (np.isfinite(rates).mean() > 0.95, rates[np.isfinite(rates)]) == (
        True,
        pytest.approx(100),
    )
