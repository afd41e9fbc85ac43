"""Remote write from Debian's vmagent."""

import time

import httpx
import numpy as np
import pytest

from tests.rig.servers import LOCAL, Process, free_port, path_of, until


@pytest.fixture(scope="module")
def push(guarded_server, program, tmp_path_factory):
    """Gives vmagent a series' values, a second apart and ending `ago` seconds ago."""
    address, now = f"127.0.0.1:{free_port()}", int(time.time())
    command = [
        program("vmagent"),
        f"-httpListenAddr={address}",
        f"-remoteWrite.url={guarded_server.url}/api/v1/write",
        "-remoteWrite.bearerToken=ingest",
        "-remoteWrite.queues=1",
        "-remoteWrite.flushInterval=100ms",
    ]

    def send(series, values, ago=0):
        first = now - ago - len(values)
        lines = [f"{series} {value} {(first + i) * 1000}\n" for i, value in enumerate(values)]
        http.post("/api/v1/import/prometheus", content="".join(lines)).raise_for_status()

    with (
        Process(command, tmp_path_factory.mktemp("vmagent")),
        httpx.Client(base_url=f"http://{address}", **LOCAL) as http,
    ):
        until(lambda: http.get("/health").is_success)
        yield send


def stored(service, stream):
    return service.http.get(f"{path_of(stream)}/history").json().get("value", [])


def test_a_series_arrives_whole_under_its_name(guarded, push):
    values = [i / 4 for i in range(50)]
    push('lat{pod="api-1"}', values)
    assert until(lambda: stored(guarded, 'lat{pod="api-1"}') == values, 20)


def test_a_change_raises_an_alarm(guarded, push, linear):
    guarded.calibrate('lat{pod="api-2"}', np.random.default_rng(0).normal(size=100), **linear)
    push('lat{pod="api-2"}', [9.0] * 5)
    assert until(lambda: guarded.alarms('lat{pod="api-2"}'), 20)


def test_a_late_block_is_counted_and_holds_up_no_other(guarded, push):
    push("late", [1.0] * 5, ago=10)
    until(lambda: stored(guarded, "late"), 20)
    skipped = 'tocsin_skipped_values_total{reason="duplicate_or_late"}'
    before = guarded.metric(skipped)
    push("late", [2.0] * 5, ago=15)
    until(lambda: guarded.metric(skipped) == before + 5)
    push("late", [3.0] * 5)
    assert until(lambda: stored(guarded, "late") == [1.0] * 5 + [3.0] * 5, 20)
