"""Series that go away, on a service whose lifetimes are short."""

import numpy as np
import pytest

from calibration.online.fits import manage
from calibration.online.ingest import watch
from calibration.online.state.batches import Batch
from calibration.online.state.settings import parse_settings, self_calibrating
from service.lifecycle import presence
from service.lifecycle.presence import Lifetimes
from tests.rig.servers import STALE, Receiver, Service, path_of, until

LIFETIMES = Lifetimes(stale=300, idle=3600, expire=86400)
ENDED = Batch(np.empty(0), ended=True)


@pytest.fixture
def remote():
    stream = manage.start("s", "0", {"job": "a"}, self_calibrating({}), 0.0)
    return watch.observe(stream, Batch(np.ones(2), np.arange(2.0)), 0.0).stream


def test_a_series_with_no_marker_goes_once_it_is_idle(remote):
    statuses = [
        presence.check(remote, LIFETIMES, now).stream.profile.status for now in (3599, 3600)
    ]
    assert statuses == ["learning", "gone"]


def test_a_series_that_has_gone_expires(remote):
    gone = watch.observe(remote, ENDED, 10.0).stream
    assert [bool(presence.check(gone, LIFETIMES, t).stream) for t in (86409, 86410)] == [
        True,
        False,
    ]


def test_a_sample_that_is_sent_again_does_not_undo_a_stale_marker(remote):
    gone = watch.observe(remote, ENDED, 10.0).stream
    again = watch.observe(gone, Batch(np.ones(1), np.ones(1)), 20.0).stream
    assert again.profile.absent_since == 10.0


def test_a_series_that_comes_back_carries_on(remote):
    back = watch.observe(watch.observe(remote, ENDED, 10.0).stream, Batch(np.ones(1)), 20.0).stream
    assert (back.profile.status, back.counts[0]) == ("learning", 3)


@pytest.mark.parametrize(("asked", "deadline"), [({}, None), ({"expire": "1m"}, 60)])
def test_a_stream_that_a_user_calibrated_expires_only_if_asked(
    remote, linear, random, asked, deadline
):
    new = manage.calibrate(Batch(random.normal(size=99)), None, parse_settings(linear | asked))
    stream = watch.observe(manage.recalibrate(remote, new, 0.0).stream, ENDED, 0.0).stream
    assert presence.deadline(stream, LIFETIMES) == deadline


@pytest.fixture(scope="module")
def told():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def brief(tmp_path_factory, told):
    config = """
        streams = [{ warmup = 100 }]
        limits = { remote_write_streams = 3, remote_write_stale = "2s", remote_write_expire = "4s" }
    """
    with Service(tmp_path_factory.mktemp("brief"), "--webhook", told.url, config=config) as service:
        yield service


@pytest.fixture
def empty(brief):
    for each in brief.get("/v1/streams")["streams"]:
        brief.http.delete(path_of(each["stream"]))
    return brief


@pytest.fixture
def stale_in_alarm(empty, name, random):
    empty.write(({"__name__": name}, random.normal(np.repeat([0, 30], [150, 5])), range(155)))
    until(lambda: empty.status(name)["status"] == "alarm")
    empty.write(({"__name__": name}, [STALE], [155]))
    return name


def test_a_failed_scrape_ends_no_alarm(brief, stale_in_alarm):
    brief.write(({"__name__": stale_in_alarm}, [30], [156]))
    brief.write(({"__name__": "clock"}, [1, STALE], [1, 2]))
    until(lambda: brief.http.get(path_of("clock")).status_code == 404)
    assert brief.status(stale_in_alarm)["status"] == "alarm"


def test_the_alarm_of_a_series_that_stays_away_is_resolved(told, stale_in_alarm):
    ended = until(lambda: [e for e in told.events(stale_in_alarm) if e["type"] == "alarm.resolved"])
    assert ended[-1]["data"]["resolution"]["reason"] == "gone"


def test_dead_series_give_up_their_place_at_once_and_stay_bounded(empty):
    for pod in range(12):
        empty.write(({"__name__": f"pod{pod}"}, [1], [1]))
        assert empty.status(f"pod{pod}")["observations"] == 1
        empty.write(({"__name__": f"pod{pod}"}, [STALE], [2]))
    assert until(lambda: len(empty.get("/v1/streams")["streams"]) <= 3)


def test_a_stale_marker_starts_no_stream(empty, name):
    empty.write(({"__name__": name}, [STALE], [1]))
    assert empty.http.get(path_of(name)).status_code == 404
