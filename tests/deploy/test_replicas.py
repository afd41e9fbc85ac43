"""Two of Debian's Prometheus servers scrape one application, and write to a service of two workers."""

import contextlib
import time

import numpy as np
import yaml
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from tests.rig.servers import Process, Service, free_port, path_of, until


def prometheus(program, directory, replica, target, service):
    settings = {
        "global": {"scrape_interval": "200ms", "external_labels": {"replica": replica}},
        "scrape_configs": [{"job_name": "app", "static_configs": [{"targets": [target]}]}],
        "remote_write": [
            {"url": f"{service.url}/api/v1/write", "queue_config": {"batch_send_deadline": "200ms"}}
        ],
    }
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    flags.append(f"--web.listen-address=127.0.0.1:{free_port()}")
    server = Process([program("prometheus"), *flags], directory / replica)
    (server.directory / "prometheus.yml").write_text(yaml.safe_dump(settings))
    return server


def test_the_second_takes_over_when_the_first_is_killed(tmp_path, program, random):
    # Its rate is noisier than a busy machine's timing of the scrapes.
    registry, began = CollectorRegistry(), time.time()
    totals = np.cumsum(random.gamma(0.5, size=60_000))
    Gauge("work_total", "", registry=registry).set_function(
        lambda: totals[int(100 * (time.time() - began))]
    )
    source, _ = start_http_server(0, "127.0.0.1", registry)
    target = f"127.0.0.1:{source.server_port}"
    stream = f'work_total{{instance="{target}",job="app"}}'
    config = """replica_label = "replica"
    streams = [{ match = "work_total*", warmup = 60, false_alarm = { arl0 = 1e6 } }, { ignore = true }]
    """
    dropped = 'tocsin_remote_write_dropped_total{reason="other_replica"}'
    with contextlib.ExitStack() as stack:
        stack.callback(source.shutdown)
        service = stack.enter_context(Service(tmp_path, "--workers", 2, config=config))
        first, second = (prometheus(program, tmp_path, each, target, service) for each in "ab")
        stack.enter_context(first)
        until(lambda: service.get("/v1/streams")["streams"])
        stack.enter_context(second)
        until(lambda: service.metric(dropped) > 20 and service.status(stream)["version"], 120)
        first.kill()
        before = service.status(stream)["observations"]
        until(lambda: service.status(stream)["observations"] > before + 25)

        assert [each["stream"] for each in service.get("/v1/streams")["streams"]] == [stream]
        assert service.alarms(stream) == []
        times = np.array(service.get(f"{path_of(stream)}/history")["time"], float)
        *_, second_longest, longest = np.sort(np.diff(times))
        assert second_longest < 10 < 28 < longest < 40
        assert service.status(stream)["skipped"]["duplicate_or_late"] < 5
