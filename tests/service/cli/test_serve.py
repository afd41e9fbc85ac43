import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import psutil
import pytest

from service.cli import main
from tests.rig import faults
from tests.rig.servers import Service, free_port, until
from tests.service.cli.command import tocsin


@pytest.fixture(scope="module")
def expendable_server(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("expendable")) as service:
        yield service


@pytest.fixture
def expendable(expendable_server):
    """A running service that a test may kill or stop."""
    stopped = expendable_server.process.poll() is not None
    return expendable_server.start() if stopped else expendable_server


def test_a_data_directory_serves_one_service_at_a_time(expendable):
    second = tocsin("serve", "--port", free_port(), cwd=expendable.directory)
    assert (second.returncode, "in use by another Tocsin" in second.stderr) == (1, True)


def test_a_rising_statistic_survives_a_kill(expendable, random):
    sample, values = random.normal(size=500), random.normal(1, 1, 100)
    for stream in ("whole", "cut"):
        expendable.calibrate(stream, sample)
    (expected,) = expendable.send("whole", values)["alarms"]
    half = expected["index"] * 2 // 3
    expendable.send("cut", values[:half])
    assert expendable.status("cut")["statistics"][0]["statistic"] > 0
    expendable.kill()
    (alarm,) = expendable.start().send("cut", values[half:])["alarms"]
    assert (alarm["index"], alarm["statistic"]) == (expected["index"], expected["statistic"])


def test_a_stop_is_clean_and_leaves_no_process(expendable):
    children = expendable.children()
    assert expendable.stop() == 0
    assert [p for p in psutil.wait_procs(children, 10)[1] if p.status() != "zombie"] == []


def test_a_port_that_is_taken_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", port := free_port())):
        done = tocsin("serve", "--port", port, cwd=tmp_path)
    assert (done.returncode, f"Cannot listen on 127.0.0.1:{port}" in done.stderr) == (1, True)


def test_a_restart_waits_for_the_port_of_a_killed_services_worker(tmp_path):
    service = Service(tmp_path, "--workers", 2)
    try:
        with socket.create_server(("127.0.0.1", service.port)):
            service.start(wait=False)
            until(lambda: "in use" in service.output)
        until(lambda: service.process.poll() is not None or service.ready())
        assert service.process.poll() is None
    finally:
        service.stop()


class TestTwoWorkers:
    @pytest.fixture(scope="class")
    @classmethod
    def pair(cls, tmp_path_factory):
        with Service(tmp_path_factory.mktemp("pair"), "--workers", 2) as service:
            yield service

    @pytest.fixture(scope="class")
    @classmethod
    def raised(cls, pair, linear):
        """The alarms that answered 240 values for one stream, sent by eight clients at once."""
        sample = np.random.default_rng(0).normal(size=200)
        pair.calibrate("s", sample, after_alarm="restart", **linear)
        url = f"{pair.url}/v1/streams/s/observations"

        def send(i):
            # A connection each, so that both workers get some.
            answer = httpx.post(url, json={"value": 100.0 + i}, verify=False, timeout=120)
            return answer.json()["alarms"]

        with ThreadPoolExecutor(8) as pool:
            return [alarm for alarms in pool.map(send, range(240)) for alarm in alarms]

    @pytest.mark.usefixtures("raised")
    def test_no_value_is_lost_or_repeated(self, pair):
        stored = pair.get("/v1/streams/s/history")["value"]
        assert sorted(stored) == [100.0 + i for i in range(240)]

    def test_the_alarms_answered_are_those_stored(self, pair, raised):
        assert sorted(raised, key=lambda alarm: alarm["index"]) == pair.alarms("s") != []

    @pytest.mark.usefixtures("raised")
    def test_the_metrics_count_the_requests_of_both(self, pair):
        counted = 'tocsin_request_duration_seconds_count{route="observe"} 240.0'
        assert until(lambda: counted in pair.http.get("/metrics").text)


@pytest.fixture(scope="module")
def disturbed(tmp_path_factory):
    """A run with faults, compared with one without."""
    result = faults.compare(tmp_path_factory.mktemp("faults"), 40_000, 4)
    assert result["events owed"] > 20
    assert result["client retries"] > 0
    return result


def test_faults_change_no_result(disturbed):
    assert disturbed["same as undisturbed"]


def test_faults_leave_events_in_order(disturbed):
    assert disturbed["in order"]


def test_faults_lose_no_observation_and_no_event(disturbed):
    assert (disturbed["stored"], disturbed["events missing"]) == (disturbed["sent"], 0)


def test_faults_leave_each_step_of_a_query_counted_once(disturbed):
    assert (disturbed["query steps"] > 1400, disturbed["query steps miscounted"]) == (True, 0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--host", "0.0.0.0"], "TOCSIN_TOKEN"),
        (["--webhook", "ftp://secret"], "http://"),
        (["--config", "no.toml"], "cannot be read"),
    ],
)
def test_a_bad_set_up_is_refused_before_anything_starts(tmp_path, flags, words):
    done = tocsin("serve", *flags, cwd=tmp_path)
    assert (done.returncode, words in done.stderr, "secret" in done.stderr) == (1, True, False)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("value", "port"), [("tcp://10.0.0.1:8080", None), ("9000", 9000)])
def test_the_port_variable_that_kubernetes_sets_is_passed_over(monkeypatch, value, port):
    monkeypatch.setenv("TOCSIN_PORT", value)
    assert main.serve.make_context("serve", []).params["port"] == port
