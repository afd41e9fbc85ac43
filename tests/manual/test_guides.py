"""The README's three commands, with Debian's Prometheus and Alertmanager.

Prometheus holds a generated day with three deploys, and scrapes the last deploy's pods as they go on.
"""

import re
import shlex
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import UnknownMetricFamily

from tests.rig.past import Past
from tests.rig.servers import Process, Service, free_port, until

ROOT = Path(__file__).parents[2]
SCRAPE, DEPLOYS, PODS = 15, 4, 3
BUCKETS = {"0.05": 0.4, "0.1": 0.35, "0.25": 0.22, "1": 0.029, "+Inf": 0.001}


def pods(now):
    """Each series' labels, running totals and times. Those of the last pods reach into the future."""
    random = np.random.default_rng(0)
    times = now + SCRAPE * np.arange(-86400 // SCRAPE, 60)
    for deploy, own in enumerate(np.array_split(times, DEPLOYS)):
        for service, pod in ((s, p) for s in ("shop", "pay") for p in range(PODS)):
            labels = {"job": "web", "service": service, "pod": f"{service}-{deploy}-{pod}"}
            served = random.poisson(10 * SCRAPE, len(own))
            failed = random.binomial(served, 0.01)
            for code, counts in (("200", served - failed), ("500", failed)):
                yield (
                    labels | {"__name__": "http_requests_total", "code": code},
                    counts.cumsum(),
                    own,
                )
            within = random.multinomial(served, list(BUCKETS.values())).cumsum(0).cumsum(1)
            for le, counts in zip(BUCKETS, within.T, strict=True):
                yield labels | {"__name__": "http_duration_seconds_bucket", "le": le}, counts, own


class Application:
    """Exports the last pods' totals. From `failing_since`, a third of the shop's requests fail."""

    def __init__(self, series):
        self.series, self.failing_since = series, np.inf

    def collect(self):
        now = time.time()
        for labels, totals, times in self.series:
            own = {name: value for name, value in labels.items() if name != "__name__"}
            moved = {"500": 1, "200": -1}.get(own.get("code"), 0) * (own["service"] == "shop")
            value = np.interp(now, times, totals) + moved * 3 * max(now - self.failing_since, 0)
            family = UnknownMetricFamily(labels["__name__"], "", labels=list(own))
            family.add_metric(list(own.values()), value)
            yield family


@pytest.fixture(scope="module")
def way(tmp_path_factory, program):
    program("prometheus"), program("promtool")
    directory, now = tmp_path_factory.mktemp("readme"), time.time() // 1
    series, registry = list(pods(now)), CollectorRegistry()
    registry.register(application := Application([each for each in series if each[2][-1] > now]))
    exporter, _ = start_http_server(0, "127.0.0.1", registry)
    scrape = {
        "job_name": "web",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{exporter.server_port}"]}],
        "metric_relabel_configs": [{"action": "labeldrop", "regex": "instance"}],
    }
    history = [(labels, v[t <= now], t[t <= now]) for labels, v, t in series]
    alerts_at = f"127.0.0.1:{free_port()}"
    alertmanager = [
        program("prometheus-alertmanager"),
        f"--config.file={ROOT}/deploy/alertmanager/alertmanager.yml",
        "--storage.path=alerts",
        f"--web.listen-address={alerts_at}",
        "--cluster.listen-address=",
    ]
    with (
        exporter,
        Past(directory, history, scrapes=[scrape]) as past,
        Process(alertmanager, directory),
    ):
        block = re.search(
            r"```sh\n(# Print queries.*?)```", (ROOT / "README.md").read_text(), re.S
        )[1]
        block = block.replace("http://localhost:9090", past.url).replace(
            "localhost:9093", alerts_at
        )
        block = block.replace("./run", f"{sys.executable} -m service.cli")
        init, replay, serve = (line for line in block.splitlines() if line and line[0] != "#")
        printed = [
            subprocess.run(
                line, shell=True, cwd=directory, check=True, capture_output=True, text=True
            )
            for line in (init, replay)
        ]
        service = Service(directory)
        service.command = [*shlex.split(serve), "--port", str(service.port)]
        with service:
            until(lambda: all(q["taught"] for q in service.get("/v1/queries")["queries"]), 180)
            yield SimpleNamespace(
                service=service,
                directory=directory,
                replayed=printed[1].stdout,
                application=application,
                alerts=lambda: httpx.get(
                    f"http://{alerts_at}/api/v2/alerts", trust_env=False
                ).json(),
            )
        exporter.shutdown()
    assert "Traceback" not in service.output


def test_init_finds_the_services_signals(way):
    queries = tomllib.loads((way.directory / "tocsin.toml").read_text())["queries"]
    assert [each["name"] for each in queries] == ["traffic", "errors", "latency", "latency_by_pod"]


def test_the_replay_of_a_day_with_deploys_has_no_alarm(way):
    assert way.replayed.count(": no alarms in 2 series") == 4, way.replayed
    assert "errors{service=" in (way.directory / "report.html").read_text()


def test_every_series_is_watched_from_the_start(way):
    fleet = way.service.get("/v1/fleet")
    assert (fleet["streams"]["ok"], fleet["groups"]["ok"], fleet["queries"]) == (6, 2, [])


def test_a_live_spike_of_errors_alarms_once_with_the_services_labels(way):
    way.application.failing_since = time.time()
    (alert,) = until(way.alerts, 200)
    assert (alert["labels"]["service"], alert["labels"]["stream"]) == (
        "shop",
        'errors{service="shop"}',
    )
    (alarm,) = way.service.get("/v1/alarms")["alarms"]
    until(
        lambda: all(
            q["last_step"] >= alarm["timestamp"] for q in way.service.get("/v1/queries")["queries"]
        )
    )
    assert len(way.service.get("/v1/alarms")["alarms"]) == len(way.alerts()) == 1
