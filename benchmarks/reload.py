"""What a reload costs ingest: one client's waits before it, and while every stream is read or edited.

Usage: reload [STREAMS]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import load, mature
from benchmarks.running import table
from tests.rig.live import Live
from tests.rig.servers import Redis, Service


def waits(service: Service, work: Callable[[], object]) -> tuple[str, ...]:
    """How long the work takes, and the median, 99th percentile and longest wait for an observation."""
    began, found = time.perf_counter(), []
    with ThreadPoolExecutor() as pool:
        running = pool.submit(work)
        while not running.done():
            sent = time.perf_counter()
            service.send("probe", [0.0])
            found.append(1000 * (time.perf_counter() - sent))
        running.result()
    quantiles = np.percentile(found, [50, 99, 100])
    return f"{time.perf_counter() - began:.1f} s", *(f"{each:.1f} ms" for each in quantiles)


def main(count: int) -> None:
    live = Live()
    live.feed(load.noise(700))
    step = mature.stored(live)

    def settled() -> int:
        while not (streams := service.get("/v1/fleet")["configuration"]["streams"]):
            while service.metric("tocsin_config_applying"):
                time.sleep(1)
        return int(streams["changed"])

    def reload(fields: str, changed: int) -> None:
        answer = service.reload(head + fields)["streams"]
        assert (answer["changed"] if answer else settled()) == changed

    head = 'limits.metrics_streams = 0\n[[streams]]\nmatch = "probe"\nwarmup = 200000\n'
    pattern = '[[streams]]\nmatch = "s.*"\nexpire = "30d"\n'
    with tempfile.TemporaryDirectory() as folder, Redis(Path(folder)) as store:
        names = [f"s.{i}" for i in range(count)]
        load.plant(store.url, names, lambda name: mature.renamed(step, name=name))
        with Service(Path(folder), "--redis-url", store.url, config=head) as service:
            settled()
            cases = {
                "no reload": lambda: time.sleep(5),
                "a reload that edits every stream": lambda: reload(pattern, count),
                "a reload that edits none": lambda: reload(pattern, 0),
            }
            rows = [(name, *waits(service, work)) for name, work in cases.items()]
    table(
        f"{count:,} streams", ("during", "takes", "median wait", "99th percentile", "longest"), rows
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
