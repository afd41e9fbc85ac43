"""Debian's Prometheus and Alertmanager around a real service."""

import itertools
import subprocess
import threading
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import yaml
from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

from tests.deploy import grafana
from tests.rig.servers import LOCAL, Process, Service, free_port, until

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


@pytest.fixture(scope="module")
def stack(tmp_path_factory, program):
    """Prometheus scrapes an application and writes to Tocsin, which has fitted three streams and a group."""
    directory, random = tmp_path_factory.mktemp("stack"), np.random.default_rng(0)
    registry, changed, scrapes = CollectorRegistry(), threading.Event(), itertools.count()
    for name in ("queue_depth", "inlet", "outlet"):
        Gauge(name, "", registry=registry).set_function(
            lambda: random.normal(10 + 30 * changed.is_set())
        )
    Gauge("steady", "", registry=registry).set(1)
    Counter("unwanted", "", registry=registry).inc()
    Gauge("jobs_total", "", registry=registry).set_function(lambda: next(scrapes))
    source, _ = start_http_server(0, "127.0.0.1", registry)
    alerts_at, prometheus_at = (f"127.0.0.1:{free_port()}" for _ in range(2))
    config = """groups = [{ by = ["job"], labels = { __name__ = "inlet|outlet" }, warmup = 60 }]
    streams = [
        { labels = { __name__ = "inlet|outlet" } },
        { labels = { __name__ = "queue_depth|steady|jobs_total|tocsin_.*" }, warmup = 60 },
        { ignore = true },
    ]
    queries = [{ name = "depth", expr = "sum(queue_depth)", step = "1s", since = "1m" }]"""
    flags = "--alertmanager", f"http://{alerts_at}", "--prometheus", f"http://{prometheus_at}"
    service = Service(directory, *flags, config=config)
    jobs = [("app", "100ms", source.server_port), ("tocsin", "1s", service.port)]
    settings = {
        "scrape_configs": [
            {
                "job_name": job,
                "scrape_interval": every,
                "static_configs": [{"targets": [f"127.0.0.1:{port}"]}],
            }
            for job, every, port in jobs
        ],
        "remote_write": [
            {"url": f"{service.url}/api/v1/write", "queue_config": {"batch_send_deadline": "200ms"}}
        ],
    }
    (directory / "prometheus.yml").write_text(yaml.safe_dump(settings))
    prometheus = [
        program("prometheus"),
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        f"--web.listen-address={prometheus_at}",
    ]
    alertmanager = [
        program("prometheus-alertmanager"),
        f"--config.file={DEPLOY}/alertmanager/alertmanager.yml",
        "--storage.path=alerts",
        f"--web.listen-address={alerts_at}",
        "--cluster.listen-address=",
    ]

    def firing():
        alerts = httpx.get(f"http://{alerts_at}/api/v2/alerts", **LOCAL).json()
        return [alert for alert in alerts if alert["labels"].get("metric") == "queue_depth"]

    def query(text):
        answer = httpx.get(f"http://{prometheus_at}/api/v1/query", params={"query": text}, **LOCAL)
        return answer.json()["data"]["result"]

    with source, service, Process(alertmanager, directory), Process(prometheus, directory):
        until(lambda: sum(s["version"] > 0 for s in service.get("/v1/streams")["streams"]) == 3)
        until(lambda: service.get("/v1/groups")["groups"][0]["version"])
        yield SimpleNamespace(service=service, changed=changed, firing=firing, query=query)
        source.shutdown()


@pytest.fixture(scope="module")
def streams(stack):
    listed = stack.service.get("/v1/streams")["streams"]
    return {s["labels"]["__name__"]: s for s in listed if s["stream"] != "depth"}


def test_only_the_selected_series_become_streams(streams):
    assert set(streams) == {"queue_depth", "steady", "jobs_total"}


def test_a_counter_is_watched_as_a_rate(stack, streams):
    rates = stack.service.get(f"/v1/streams/{streams['jobs_total']['stream']}/history")["value"]
    assert 5 < np.median(rates) < 11


@pytest.fixture
def alert(stack):
    """Alertmanager's alert for a metric that has changed."""
    stack.changed.set()
    return until(stack.firing)[0]


def test_an_alert_carries_the_labels_of_its_series(alert):
    assert alert["labels"]["job"] == "app"


@pytest.mark.usefixtures("alert")
def test_every_dashboard_query_finds_data(stack, streams):
    name = streams["queue_depth"]["stream"]
    stack.service.post("/v1/annotations", {"text": "deploy", "streams": [name]})
    for text in (*grafana.queries("fleet"), *grafana.queries("stream", name)):
        assert until(lambda text=text: stack.query(text), 20), text


@pytest.mark.usefixtures("alert")
def test_an_alert_ends_when_its_metric_recovers(stack):
    stack.changed.clear()
    assert until(lambda: not stack.firing())


def test_tocsins_own_metrics_are_dropped(stack):
    dropped = 'tocsin_remote_write_dropped_total{reason="own_metric"}'
    assert until(lambda: stack.service.metric(dropped) > 0)


def test_promtool_accepts_the_metrics(stack, program):
    metrics = stack.service.http.get("/metrics").text
    subprocess.run([program("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


def test_the_fleets_tiles_count_streams_and_groups(stack):
    tiles = list(grafana.queries("fleet"))[:4]
    total = " + ".join(f"({tile})" for tile in tiles)
    assert until(lambda: [each["value"][1] for each in stack.query(total)] == ["5"], 20)
