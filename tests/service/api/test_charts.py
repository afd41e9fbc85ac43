"""What can still be drawn of a past that has left the history."""

import time

import numpy as np
import pytest
import redis

from calibration import online
from tests.rig.live import Live
from tests.rig.servers import until

MONTH_AGO = time.time() // 60 * 60 - 30 * 86400


def send(service, path, rows, start):
    values = rows[:, 0] if "streams" in path else dict(zip("abc", rows.T, strict=True))
    times = MONTH_AGO + 60 * (start + np.arange(len(rows)))
    return service.post(f"{path}/observations", {"values": values, "timestamps": times})["alarms"]


def calibrated(service, kind, name, random, **fields):
    rows, path = random.normal(size=(600, 3)), f"/v1/{kind}/{name}"
    sample = rows[:, 0] if kind == "streams" else dict(zip("abc", rows.T, strict=True))
    service.post(f"{path}/calibration", {"sample": sample, "false_alarm": {"arl0": 1e6}, **fields})
    return path


@pytest.mark.parametrize("kind", ["streams", "groups"])
def test_an_old_alarm_keeps_its_own_values(service, name, random, kind):
    path, rows = calibrated(service, kind, name, random), random.normal(size=(200, 3))
    rows[100:110, 0] += 30
    (alarm,) = send(service, path, rows, 0)
    with redis.Redis(unix_socket_path=service.socket) as client:
        until(lambda: client.keys(f"*surroundings*{name}"))
    for start in range(200, 12_200, 2000):
        send(service, path, random.normal(size=(2000, 3)), start)
    plot = service.get(f"{path}/history", alarm=alarm["id"])
    line = dict(zip(plot["index"], plot["members"].get("a", plot)["value"], strict=True))
    assert [line[i] for i in range(90, 120)] == pytest.approx(rows[90:120, 0], abs=0.03)
    assert max(line) == 12_199


def test_surroundings_that_end_the_plot_are_merged(random):
    live = Live(adapt=False, spike=True)
    live.calibrate(random.normal(size=600))
    live.send(np.append(random.normal(size=100), [30.0] * 5))
    kept = live.surroundings(live.alarms[0], None)
    merged = online.merged(live.plot() | {"members": {}}, kept)
    assert merged["index"] == list(range(105))


def test_another_streams_alarm_is_refused(service, name, random):
    path, other = (calibrated(service, "streams", each, random) for each in (name, f"{name}2"))
    (alarm,) = send(service, other, np.full((20, 1), 30.0), 0)
    assert service.http.get(f"{path}/history", params={"alarm": alarm["id"]}).status_code == 404


def test_a_group_keeps_last_week_as_ranges(service, name, random):
    path, rows = calibrated(service, "groups", name, random, adapt=True), np.zeros((0, 3))
    for day in range(8):
        rows = np.vstack([rows, random.normal(size=(1440, 3))])
        send(service, path, rows[-1440:], 1440 * day)
        until(lambda: (s := service.get(path))["next_fit_at_index"] > s["observations"])
    plot = service.get(f"{path}/history", member="b")
    member, end = plot["members"]["b"], plot["index"][1]
    assert plot["time"][0] < MONTH_AGO + 7200
    assert member["least"][0] < member["value"][0] < member["most"][0]
    assert member["most"][0] == pytest.approx(rows[:end, 1].max(), abs=1)
