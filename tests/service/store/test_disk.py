"""The embedded server with no room to write. A limit on a file's size stands for the full disk."""

import resource
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from tests.rig.servers import Service, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it limits another process")


def limit(service, size):
    for process in (psutil.Process(service.process.pid), *service.children("valkey")):
        process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """What a service said while it had no room, and what it held afterwards."""
    config = "streams = [{ warmup = 100000 }]"
    with Service(tmp_path_factory.mktemp("disk"), config=config) as service:

        def send():
            body = {"values": np.arange(2000).tolist()}
            return service.http.post("/v1/streams/s/observations", json=body)

        limit(service, 2 << 20)
        acknowledged = 0
        while (refusal := send()).is_success:
            acknowledged += 2000
        until(lambda: "embedded server" in service.output)
        answers = [refusal]
        for _ in range(20):  # long enough for several restarts
            answers += [send(), service.http.get("/readyz")]
            with pytest.raises(TimeoutError):
                until(service.ready, 0.1)
        log = service.output
        limit(service, resource.RLIM_INFINITY)
        until(service.ready)
        stored = service.status("s")["observations"]
        yield SimpleNamespace(
            answers=answers, log=log, acknowledged=acknowledged, stored=stored, again=send()
        )


def test_writes_and_readiness_fail_and_name_the_disk(filled):
    assert {(each.status_code, "disk is full" in each.text) for each in filled.answers} == {
        (503, True)
    }


def test_the_log_names_the_disk_and_the_server_waits_for_room(filled):
    assert ("disk is full" in filled.log, "Starting it again" in filled.log) == (True, False)


def test_with_room_it_carries_on_with_all_that_it_acknowledged(filled):
    assert filled.stored == filled.acknowledged > 0
    assert filled.again.is_success
