import time

import numpy as np
import pytest
import redis

from service.store import keys
from tests.rig.servers import path_of, until


@pytest.fixture
def shifted(service, hook, name, random):
    """The first event of a stream whose shift, at index 900, came before its first fit."""
    service.send(name, random.normal(size=10))
    service.send(name, random.normal(np.repeat([0, 3], [890, 50])))
    return until(lambda: hook.events(name))[0]


def test_the_backlog_of_a_first_fit_is_watched(shifted):
    assert 900 <= shifted["data"]["index"] < 910


@pytest.mark.usefixtures("shifted")
def test_a_first_fit_watches_for_spikes(service, name):
    assert "spike" in [each["target"] for each in service.status(name)["statistics"]]


@pytest.mark.usefixtures("shifted")
def test_a_lasting_shift_becomes_the_baseline(service, hook, name, random):
    service.send(name, random.normal(3, 1, 500))
    assert until(lambda: hook.events(name)[1:])[0]["data"]["resolution"]["reason"] == "new_baseline"
    assert service.status(name)["calibrated_at_index"] == 1450


@pytest.fixture
def silent(service, name, linear, random):
    service.calibrate(name, random.normal(size=200), silence="1s", **linear)
    until(lambda: service.status(name)["status"] == "silent")
    yield name
    service.http.delete(path_of(name))


def test_silence_raises_an_alarm(hook, silent):
    event = until(lambda: hook.events(silent))[0]
    assert (event["type"], event["data"]["target"]) == ("alarm.raised", "silence")


def test_an_observation_ends_a_silence(service, hook, silent):
    service.send(silent, [0.1])
    event = until(lambda: hook.events(silent)[1:])[0]
    assert (event["type"], event["data"]["target"]) == ("alarm.resolved", "silence")


@pytest.fixture
def window(service, name, linear, random):
    """An hour's window over a quiet stream, once the stream has been put off until its end."""
    end = int(time.time()) + 3600.123
    window = service.post("/v1/maintenance", {"streams": [name], "end": end})
    service.calibrate(name, random.normal(size=200), silence="1s", **linear)
    with redis.Redis(unix_socket_path=service.socket) as store:
        queue = keys.queue(keys.shard_of(name), "silence")
        until(lambda: store.zscore(queue, name) == pytest.approx(end, abs=0.01), 15)
    yield window
    service.http.delete(path_of(name))


def test_a_quiet_stream_is_left_alone_until_its_window_is_deleted(service, name, window):
    assert service.status(name)["status"] == "ok"
    service.http.delete(f"/v1/maintenance/{window['id']}").raise_for_status()
    assert until(lambda: service.status(name)["status"] == "silent", 15)


def test_a_quiet_stream_alarms_when_the_last_of_its_windows_ends(service, name, window):
    end = time.time() + 3
    service.post("/v1/maintenance", {"streams": [name], "end": end})
    service.http.delete(f"/v1/maintenance/{window['id']}").raise_for_status()
    assert until(lambda: service.status(name)["status"] == "silent", 15)
    assert time.time() >= end
