import time

import numpy as np
import pytest

from service import config
from service.cli.source import Prometheus
from tests.rig.past import Past
from tests.service.cli.command import tocsin

SERIES = [
    {"__name__": "grpc_server_handled_total", "app": "a", "grpc_code": "OK"},
    {"__name__": "http_server_requests_seconds_count", "job": "b", "status": "200"},
    *(
        {"__name__": "rpc_seconds_bucket", "app": pod[0], "pod": pod, "le": le}
        for pod in ("a1", "a2", "b1")
        for le in ("1", "+Inf")
    ),
    {"__name__": "prometheus_http_requests_total", "job": "prometheus", "code": "200"},
    {"__name__": "node_cpu_seconds_total", "instance": "h", "mode": "idle"},
    *({"__name__": f"node_memory_Mem{s}_bytes", "instance": "h"} for s in ("Available", "Total")),
    *({"__name__": f"node_filesystem_{s}_bytes", "instance": "h"} for s in ("avail", "size")),
]


@pytest.fixture(scope="module")
def past(tmp_path_factory, program):
    """It scrapes once a minute, as Prometheus does by default."""
    program("prometheus"), program("promtool")
    times = time.time() // 1 + 60 * np.arange(-30, 30)
    series = [(labels, np.arange(1, 61), times) for labels in SERIES]
    with Past(tmp_path_factory.mktemp("past"), series) as running:
        yield running


def test_each_query_that_init_prints_gives_series(past, tmp_path):
    (tmp_path / "t.toml").write_text(tocsin("init", "--prometheus", past.url).stdout)
    queries = config.load(tmp_path / "t.toml", {}).queries
    kinds = [each.name.split("_")[0] for each in queries]
    assert kinds == ["traffic", "errors"] * 2 + ["latency"] * 2 + ["host"] * 3
    source = Prometheus.asked(past.url, "10m", None)
    for each in queries:
        assert each.step == "2m"
        found = source.watched(each.name, each.expr, each.out_of, each.across, each.step_seconds)
        assert len(found) == (2 if each.name == "latency" else 1)


def test_init_prints_no_credential(past, monkeypatch):
    monkeypatch.setenv("TOCSIN_PROMETHEUS_TOKEN", "hidden-token")
    url = past.url.replace("//", "//me:hidden-password@")
    printed = tocsin("init", "--prometheus", url, "--header", "X-Key=hidden-key").stdout
    assert ("url_env" in printed, "token_env" in printed, "hidden" in printed) == (
        True,
        True,
        False,
    )
