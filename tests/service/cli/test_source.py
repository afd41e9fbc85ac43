"""`backfill` and `replay` from a real Prometheus that holds 15 days, behind a gateway with troubles."""

import json
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest

from service.cli.source import Prometheus
from service.errors import BadInputError
from tests.rig.past import Past
from tests.rig.servers import Process, Service, until
from tests.service.cli.command import tocsin

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
END = 1_700_000_000
TIMES = END + np.arange(-15 * 86400, 0, 1800)


@pytest.fixture(scope="module")
def past(tmp_path_factory, program):
    program("prometheus"), program("promtool")
    values = np.random.default_rng(0).normal(size=len(TIMES))
    series = [({"__name__": name}, values, TIMES) for name in ("one", "two")]
    series += [
        ({"__name__": "twin", "job": "j", "replica": replica}, values[first:], TIMES[first:] + lag)
        for replica, first, lag in (("a", 0, 0), ("b", 50, 7))
    ]
    with Past(tmp_path_factory.mktemp("past"), series) as running:
        yield running


@pytest.fixture(scope="module")
def pupil(tmp_path_factory):
    config = 'groups = [{ by = ["job"] }]'
    with Service(
        tmp_path_factory.mktemp("pupil"), "--replica-label", "replica", config=config
    ) as s:
        yield s


@pytest.fixture
def gateway(past):
    """Its `trouble` may answer a query in place of the server, given the server's own answer."""
    state = SimpleNamespace(trouble=lambda _: None, queries=[], headers=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            form = {"content-type": "application/x-www-form-urlencoded"}
            real = httpx.request(
                self.command, past.url + self.path, content=body, headers=form, verify=False
            )
            state.headers.append(self.headers)
            answer = None
            if self.path.endswith("/query"):
                state.queries.append((time.monotonic(), body))
                answer = state.trouble(real.json())
            status, headers, content = answer or (real.status_code, {}, real.text)
            self.send_response(status)
            for pair in headers.items():
                self.send_header(*pair)
            self.end_headers()
            self.wfile.write(content.encode())

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        state.url = f"http://127.0.0.1:{server.server_port}"
        yield state
        server.shutdown()


def words(gateway, query):
    return ["--prometheus", gateway.url, "--query", query, "--since", "28d", "--until", END]


def read_after(gateway, *troubles):
    waiting = list(troubles)
    gateway.trouble = lambda _: waiting.pop(0) if waiting else None
    source = Prometheus.asked(gateway.url, "28d", str(END))
    return source.raw(source.series("one")[0])


def test_a_gateways_errors_are_retried(gateway):
    troubles = [(status, {}, "<html>") for status in (502, 503, 504)]
    assert read_after(gateway, *troubles).times.tolist() == TIMES.tolist()


def test_a_rate_limit_is_waited_out_with_the_same_query(gateway):
    error = json.dumps({"status": "error", "error": "too many outstanding requests"})
    assert len(read_after(gateway, (429, {"retry-after": "1"}, error)).times) == len(TIMES)
    (refused_at, refused), (again_at, again), *_ = gateway.queries
    assert (again, again_at - refused_at >= 1) == (refused, True)


def test_a_partial_past_is_not_taught_and_a_second_run_teaches_it(gateway, pupil):
    command = ["backfill", *words(gateway, "one"), "--to", pupil.url]
    gateway.trouble = lambda real: (200, {}, json.dumps(real | {"warnings": ["a store is away"]}))
    done = tocsin(*command)
    assert (done.returncode, "a store is away" in done.stderr) == (1, True)
    assert pupil.get("/v1/streams")["streams"] == []
    gateway.trouble = lambda _: None
    done = tocsin(*command)
    assert "1 taught" in done.stdout
    assert "28 days, but the server holds only 15 days" in done.stderr


@pytest.mark.parametrize("more", [(), ("--step", "30m")])
def test_a_replay_says_how_much_the_server_holds_and_sends_its_headers(gateway, more):
    done = tocsin("replay", *words(gateway, "one"), "--header", "X-Scope-OrgID=a=b", *more)
    assert (done.returncode, "holds only 15 days" in done.stderr) == (0, True)
    assert {each["x-scope-orgid"] for each in gateway.headers} == {"a=b"}


@pytest.mark.parametrize(("lacking", "said"), [(0.01, False), (0.5, True)])
def test_only_a_real_shortfall_is_remarked_on(capsys, lacking, said):
    source = Prometheus.asked("http://localhost", "28d", str(END))
    source.warn_if_short([END, source.start + lacking * 28 * 86400])
    assert bool(capsys.readouterr().err) == said


@pytest.mark.parametrize(
    "header", ["hidden", "Key: hidden=", "Key=hidden\r\nOther: 1", "K=hiddené"]
)
def test_a_bad_header_is_refused_without_being_repeated(header):
    with pytest.raises(BadInputError, match="--header") as raised:
        Prometheus.asked("http://localhost", "1d", None, [header])
    assert "hidden" not in str(raised.value)


def test_a_pairs_past_is_taught_as_one_without_its_label(gateway, pupil):
    done = tocsin("backfill", *words(gateway, "twin"), "--to", pupil.url, "--header", "Tenant=t")
    assert (done.returncode, {each["tenant"] for each in gateway.headers}) == (0, {"t"})
    (group,) = pupil.get("/v1/groups")["groups"]
    assert (group["observations"], group["member_count"]) == (len(TIMES), 1)


@pytest.mark.skipif(CORES < 2, reason="with one core there are no workers")
def test_a_backfill_that_is_stopped_leaves_no_worker(gateway, pupil, tmp_path):
    gateway.trouble = lambda _: (429, {"retry-after": "100"}, "")
    command = ["backfill", *words(gateway, '{__name__=~"one|two"}'), "--to", pupil.url]
    with Process([sys.executable, "-m", "service.cli", *command], tmp_path) as backfill:
        until(lambda: gateway.queries)
        workers = backfill.children()
    left = [p for p in psutil.wait_procs(workers, 5)[1] if p.status() != "zombie"]
    for each in left:
        each.kill()
    assert (len(workers) > 0, left) == (True, [])
