"""A shared level in the service: what it holds back is listed, and reaches a sink only if it lasts."""

import time

import numpy as np
import pytest
import redis

from service.store import keys
from tests.rig.servers import Receiver, Service, until

CONFIG = """
    [[streams]]
    match = "shop.*"
    warmup = 2000
    false_alarm = { every = "7d", interval = "1m", shared = true }
"""


@pytest.fixture(scope="module")
def raised_bar(tmp_path_factory):
    """A service in which five brief alarms have come in the last hour, and its webhook."""
    directory = tmp_path_factory.mktemp("bars")
    with Receiver() as hook, Service(directory, "--webhook", hook.url, config=CONFIG) as service:
        service.send("shop.a", np.random.default_rng(0).normal(size=2000))
        until(lambda: service.status("shop.a")["version"])
        pool = service.get("/v1/streams/shop.a/export")["settings"]["pool"]
        earlier = {f"{pool} old-{i}": time.time() - 600 * (i + 1) for i in range(5)}
        with redis.Redis(unix_socket_path=service.socket) as store:
            store.zadd(keys.brief(0), earlier)
        service.stop()
        yield service.start(), hook


def test_a_brief_alarm_is_listed_but_not_sent_until_it_lasts(raised_bar, random):
    service, hook = raised_bar
    targets = service.get("/v1/streams/shop.a/calibration")["targets"]
    limit = next(each["threshold"] / each["K"][-1] for each in targets if each["name"] == "range")
    service.send("shop.a", [1.1 * limit, *random.normal(size=60)])
    (brief,) = service.alarms("shop.a")
    assert (brief["held"], brief["resolution"]["reason"]) == (True, "recovered")
    for part in random.normal(2, 1, (10, 10)):
        service.send("shop.a", part)
    (event,) = until(lambda: hook.events("shop.a"))
    assert (event["type"], event["data"]["id"]) == (
        "alarm.raised",
        service.alarms("shop.a")[1]["id"],
    )
    assert not service.alarms("shop.a")[1].get("held")
