"""Nothing says `ok` while it cannot see."""

import numpy as np
import pytest

from calibration import online
from calibration.formats import upgrade
from calibration.online import Frame
from tests.rig.live import NOW, Live
from tests.rig.simulation import GROUPS, replayed_group


def state(live):
    status = live.status()
    return status["status"], [each["code"] for each in status["problems"]]


def coverage(live):
    return live.status()["members_watched"], live.status()["members_expected"]


@pytest.fixture(params=["independent", "correlated AR(0.8)"])
def draw(request, random):
    return lambda rows: GROUPS[request.param](random, (rows, 10))


@pytest.fixture
def group(draw):
    live = Live(group=True, false_alarm={"arl0": 100_000})
    live.feed(draw(1500), size=250)
    assert (state(live), coverage(live)) == (("ok", []), (10, 10))
    return live


def replaced(rows):
    return np.hstack([np.full_like(rows, np.nan), rows])


def test_a_group_whose_members_give_no_values_says_so(group, draw):
    group.feed(np.where(np.arange(10) < 9, np.nan, draw(100)))
    assert (state(group)[1], coverage(group)) == (["partly_watched"], (1, 10))
    group.feed(draw(1))
    assert (state(group)[1], coverage(group)) == ([], (10, 10))


def test_a_group_says_that_its_members_are_new_and_soon_watches_them(group, draw):
    group.feed(replaced(draw(25)), size=1)
    assert (state(group), coverage(group)) == (("unwatched", ["partly_watched"]), (0, 10))
    group.feed(replaced(draw(25)), size=1)
    assert (state(group), coverage(group)) == (("ok", []), (10, 10))
    group.feed(replaced(draw(10) + 30 * (np.arange(10) == 3)))
    assert group.alarms[-1]["members"][0]["stream"] == "m13"


def test_replay_takes_up_new_members_when_a_live_group_does(draw):
    rows = np.vstack([replaced(draw(900))[:, ::-1], replaced(draw(100))])
    live = Live(group=True)
    live.feed(rows, size=1)
    since = replayed_group(rows, warmup=600).detector.stream.profile.fit.since
    assert since == live.stream.profile.fit.since == 940


@pytest.mark.parametrize("silent", [True, False])
def test_a_suspect_that_stops_reporting_has_not_recovered(group, draw, silent):
    fault = 30.0 * (np.arange(10) == 3)
    group.feed(draw(30) + fault)
    group.feed(draw(100) + np.where(fault > 0, np.nan if silent else 0, 0))
    assert group.alarms[-1]["resolution"]["reason"] == ("gone" if silent else "recovered")
    group.feed(draw(30) + fault)
    assert group.status()["alarm"]["members"][0]["stream"] == "m3"


def test_a_group_that_is_sent_the_same_rows_twice_is_still_watched(group, draw):
    rows = draw(40)
    for order in (slice(None), slice(None, None, -1)):
        names = tuple(f"m{i}" for i in range(10))[order]
        frame = Frame(names, rows[:, order], 1e9 + np.arange(40.0))
        group.keep(online.observe_rows(group.stream, frame, NOW))
    assert state(group) == ("ok", [])


@pytest.mark.parametrize("size", [1e101, 1e-120])
@pytest.mark.parametrize("adapt", [True, False])
def test_values_that_cannot_be_told_apart_are_a_problem(random, size, adapt):
    live, values = Live(adapt=adapt), size * random.normal(1, 0.01, 700)
    live.feed(values) if adapt else live.calibrate(values)
    assert state(live) == ("unwatched", ["out_of_range"])


def test_a_fixed_stream_that_alarms_before_its_refit_still_heeds_a_verdict(random):
    live = Live(adapt=False, spike=False)
    live.calibrate(random.normal(size=1000))
    bump = random.normal(np.repeat([0, 3, 0], [50, 10, 100]))
    live.send(bump)
    live.keep(online.with_verdict(live.stream, live.alarms[0], live.verdict(live.alarms[0], False)))
    live.feed(bump, size=len(bump))
    assert (len(live.alarms) > 1, live.stream.profile.version) == (True, 2)
    assert live.model.detector.relevance.heights[0] > 3


def test_format_2s_messages_get_their_codes():
    saved = {"deaf": "All late.", "problem": "It has the most members that a group may, 5,000."}
    found = upgrade.profile(saved, 2)["problems"]
    assert [each["code"] for each in found] == ["skipping", "too_many_members"]
