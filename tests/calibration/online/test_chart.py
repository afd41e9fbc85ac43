"""What a self-calibrating stream keeps in Redis, and what the page can still draw."""

import numpy as np
import pytest
import redis

from calibration.online.state.schedule import LONGEST_WAIT
from tests.rig import lives
from tests.rig.servers import path_of, until

BURST = 20_000


def fitted(service, name):
    until(
        lambda: (
            (s := service.status(name))["version"] and s["next_fit_at_index"] > s["observations"]
        ),
        180,
    )


@pytest.fixture(scope="module")
def old(service):
    """A stream that is five weeks old at one value a minute, with one burst long ago."""
    random, days = np.random.default_rng(0), lives.every(60, 35)
    values = lives.visits(random, days, np.inf, 1, days // 1 % 7 >= 5) + random.random(len(days))
    values[BURST : BURST + 5] += 3000
    times = lives.MONDAY + np.rint(days * lives.DAY)
    for part in np.array_split(np.arange(len(days)), 35):
        service.send("five weeks", values[part], times[part])
        fitted(service, "five weeks")
    return "five weeks"


def test_five_weeks_take_at_most_44_kilobytes_and_2_for_each_alarms_plot(service, old):
    with redis.Redis(unix_socket_path=service.socket) as client:
        sizes = {key: client.memory_usage(key, samples=0) for key in client.keys(f"*:{old}")}
        for plots in [key for key in sizes if b":surroundings:" in key]:
            assert sizes.pop(plots) <= 2000 * client.hlen(plots)
    # The tail is at its shortest just after a fit, and grows until the next.
    assert 15_000 < sum(sizes.values()) + LONGEST_WAIT * 31 <= 44_000


def test_the_last_week_is_drawn(service, old):
    plot = service.get(f"{path_of(old)}/history")
    recent = [time for time in plot["time"] if time > plot["time"][-1] - 6 * lives.DAY]
    assert 0 < min(np.diff(recent)) <= max(np.diff(recent)) <= 1800
    assert recent[0] < plot["time"][-1] - 5.9 * lives.DAY


def test_each_point_is_drawn_at_its_index(service, old):
    plot = service.get(f"{path_of(old)}/history")
    np.testing.assert_allclose(plot["index"], (np.array(plot["time"]) - lives.MONDAY) / 60, atol=1)


def test_the_surroundings_of_an_old_alarm_are_drawn(service, old):
    plot = service.get(f"{path_of(old)}/history")
    around = {
        i: v for i, v in zip(plot["index"], plot["value"], strict=True) if abs(i - BURST) < 30
    }
    assert len(around) > 15
    assert max(around.values()) > 3000


def test_an_imported_copy_knows_as_much(service, old, random):
    service.post("/v1/streams/as-old/import", service.get(f"{path_of(old)}/export"))
    days = 35 + lives.every(60, 0.6)
    values, found = lives.visits(random, days, 35.55, 0.5), []
    for name in (old, "as-old"):
        service.send(name, values, lives.MONDAY + np.rint(days * lives.DAY))
        fitted(service, name)
        found.append((service.alarms(name)[-1]["index"], service.status(name)["statistics"]))
    assert found[0] == found[1]
    assert found[0][0] == pytest.approx(35.55 * 1440, abs=3)


def test_an_operators_history_is_kept_whole(service, name, random):
    service.calibrate(name, random.normal(size=600), adapt=True, history=3000)
    service.send(name, values := random.normal(size=4000))
    fitted(service, name)
    assert service.get(f"{path_of(name)}/history")["value"][-3000:] == values[-3000:].tolist()
