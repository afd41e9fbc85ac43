import time

import numpy as np
import pytest

from tests.rig.live import Live
from tests.rig.servers import Service, path_of, until


@pytest.fixture
def window(service, name):
    return service.post(
        "/v1/maintenance", {"streams": [f"{name}*"], "start": 100, "end": 200, "reason": "<b>"}
    )


def moved(random, start, stop, count=300):
    return random.normal(9.0 * ((np.arange(count) >= start) & (np.arange(count) < stop))), range(
        count
    )


@pytest.mark.usefixtures("window")
def test_a_change_within_a_window_raises_nothing(service, calibrated, random):
    assert service.send(calibrated, *moved(random, 100, 200))["alarms"] == []


@pytest.mark.usefixtures("window")
def test_a_change_that_outlasts_a_window_alarms_when_it_ends(service, calibrated, random):
    (alarm,) = service.send(calibrated, *moved(random, 120, 300))["alarms"]
    assert 200 <= alarm["index"] < 205


def test_a_deleted_window_covers_nothing(service, calibrated, window, random):
    service.http.delete(f"/v1/maintenance/{window['id']}").raise_for_status()
    assert service.send(calibrated, *moved(random, 100, 200))["alarms"]


def test_a_window_is_listed_and_comes_with_its_streams_plot(service, calibrated, window):
    assert window in service.get("/v1/maintenance")["windows"]
    assert service.get(f"{path_of(calibrated)}/history")["maintenance"] == [window]


def test_a_window_by_labels_survives_a_restart(tmp_path, random):
    with Service(tmp_path, config="streams = [{ warmup = 60 }]") as service:
        service.post("/v1/maintenance", {"labels": {"job": "db"}, "start": 100, "end": 200})
        service.kill()
        service.start()
        for job in ("db", "web"):
            service.write(({"__name__": "load", "job": job}, *moved(random, 100, 200, 199)))
        until(lambda: all(each["version"] for each in service.get("/v1/streams")["streams"]))
        assert {alarm["labels"]["job"] for alarm in service.get("/v1/alarms")["alarms"]} == {"web"}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"streams": ["a"], "start": 5, "end": 5}, "after start"),
        ({"end": 5}, "streams or labels"),
        ({"streams": ["a"], "end": "soon"}, "not a timestamp"),
    ],
)
def test_a_mistake_is_named(service, body, words):
    with pytest.raises(AssertionError, match=f"422.*{words}"):
        service.post("/v1/maintenance", body)


@pytest.mark.parametrize("fields", [{}, {"targets": [{"shift": 1}]}, {"group": True}])
def test_nothing_is_learnt_in_a_long_window(fields, random):
    live, times = Live(**fields, false_alarm={"arl0": 100_000}), 60.0 * np.arange(4600)
    rows = random.normal(size=(4600, 2))
    rows[1000:4000], rows[4500:, 0] = 50 + 20 * rows[1000:4000], rows[4500:, 0] + 8
    live.feed(
        rows if "group" in fields else rows[:, 0].copy(), times, 60.0 * np.array([[1000, 4000]])
    )
    assert [alarm["index"] // 10 for alarm in live.alarms] == [450]


def test_ending_a_window_keeps_its_past(service, calibrated):
    began = time.time() - 100
    body = {"selector": f'{{__name__="{calibrated}"}}', "start": began, "end": began + 9999}
    window = service.post("/v1/maintenance", body)
    for _ in range(2):
        service.http.delete(f"/v1/maintenance/{window['id']}").raise_for_status()
    (kept,) = service.get(f"{path_of(calibrated)}/history")["maintenance"]
    assert kept["start"] == window["start"] < kept["end"] < window["end"]
    assert not service.send(calibrated, [9.0] * 5, began + 1 + np.arange(5))["alarms"]
    assert service.send(calibrated, [9.0] * 5, time.time() + np.arange(5))["alarms"]
