"""The monitoring that the manual's reader already has: Debian's Prometheus and Alertmanager.

Prometheus holds a generated day of a host, and of two services with three deploys. It scrapes the last
deploy's pods as they go on.
"""

import contextlib
import time
from types import SimpleNamespace

import httpx
import numpy as np
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import UnknownMetricFamily

from tests.manual.pages import ROOT
from tests.rig.past import Past
from tests.rig.servers import Process, free_port

HOST = {"job": "node", "instance": "db1:9100"}
HOST_METRICS = ("node_load1", "node_procs_running", "node_sockstat_TCP_inuse")
SCRAPE, DEPLOYS, PODS = 15, 4, 3
BUCKETS = {"0.05": 0.4, "0.1": 0.35, "0.25": 0.22, "1": 0.029, "+Inf": 0.001}


def pods(now):
    """Each series' labels, running totals and times. Those of the last pods reach into the future."""
    random = np.random.default_rng(0)
    times = now + SCRAPE * np.arange(-86400 // SCRAPE, 3600 // SCRAPE)
    for deploy, own in enumerate(np.array_split(times, DEPLOYS)):
        for service, pod in ((s, p) for s in ("shop", "pay") for p in range(PODS)):
            labels = {"job": "web", "service": service, "pod": f"{service}-{deploy}-{pod}"}
            labels["track"] = "stable" if pod else "canary"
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


def host(times, seed=0):
    random = np.random.default_rng(seed)
    return [
        (HOST | {"__name__": name}, random.normal(5, 1, len(times)), times) for name in HOST_METRICS
    ]


@contextlib.contextmanager
def running(directory, alertmanager):
    now = time.time() // 1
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
    history += host(now + 60 * np.arange(-1440, 1))
    alerts_at = f"127.0.0.1:{free_port()}"
    command = [
        alertmanager,
        f"--config.file={ROOT}/deploy/alertmanager/alertmanager.yml",
        "--storage.path=alerts",
        f"--web.listen-address={alerts_at}",
        "--cluster.listen-address=",
    ]
    with exporter, Process(command, directory), Past(directory, history, scrapes=[scrape]) as past:
        try:
            yield SimpleNamespace(
                addresses={
                    "http://localhost:9090": past.url,
                    "http://localhost:9093": f"http://{alerts_at}",
                },
                began=now,
                application=application,
                alerts=lambda: httpx.get(
                    f"http://{alerts_at}/api/v2/alerts", trust_env=False
                ).json(),
            )
        finally:
            exporter.shutdown()
