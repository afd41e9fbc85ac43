"""The fitting processes of a service with one worker, which holds the port and the data directory."""

import contextlib
import os
import sys
from pathlib import Path

import psutil
import pytest

from tests.rig.servers import Service, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks them")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("pool")) as service:
        yield service


@pytest.fixture
def fitting(server):
    """Both processes of a service that has just started. Each test leaves it killed."""
    if server.process.poll() is not None:
        server.start()
    until(lambda: len(server.fitting()) == 2)
    yield server.fitting()
    server.kill()


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_they_hold_no_socket_or_lock_and_end_with_a_killed_service(server, fitting):
    for process in fitting:
        descriptors = Path(f"/proc/{process.pid}/fd").iterdir()
        held = [os.readlink(each) for each in descriptors if int(each.name) > 2]
        assert [each for each in held if each.startswith("socket:") or ".lock" in each] == []
    server.kill()
    until(lambda: all(map(has_ended, fitting)))


def test_one_that_dies_is_replaced(server, fitting, linear, random):
    for process in fitting:
        process.kill()
    body = {"sample": random.normal(size=200).tolist(), **linear}
    codes = [server.http.post("/v1/streams/s/calibration", json=body).status_code for _ in range(2)]
    assert codes == [503, 201]
