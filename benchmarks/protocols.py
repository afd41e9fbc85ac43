"""The processor time of a sample, by protocol. Usage: protocols [ROUNDS] [CHECKOUT]

One service has 1,000 fitted streams for each case, whose next fit is not due. The cases take turns. In its
turn each sends three values for every stream, in requests of 500 series, compressed as its senders do. The
time that the worker and its Redis use is read around each turn. With another CHECKOUT of the project, its
remote write and this one's take turns too, each in a service of its own.
"""

import asyncio
import contextlib
import gzip
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks import mature
from benchmarks.running import table
from service.config import Config
from service.jobs.worker import Worker
from service.store.waiting import Job
from tests.rig import otlp
from tests.rig.live import Live
from tests.rig.servers import Redis, Service, remote_write

STREAMS, SERIES, TURN, PAST, START = 1000, 500, 3, 1500, 1.7e9
BOUNDS = [
    0,
    5,
    10,
    25,
    50,
    75,
    100,
    250,
    500,
    750,
    1000,
    2500,
    5000,
    7500,
    10000,
]  # the SDKs' default
_random = np.random.default_rng(0)


class Case(NamedTuple):
    path: str
    kind: str
    body: Callable[[str, list[dict[str, str]], int], bytes]
    suffixes: tuple[str, ...] = ("_v",)


def _values(count: int) -> list[float]:
    """Close to the streams' baseline, since an alarm would add its own cost."""
    return _random.normal(100, 4, count).round(3).tolist()


def _time(step: int) -> float:
    return START + 60 * step


def _remote(name: str, series: list[dict[str, str]], step: int) -> bytes:
    pairs = zip(series, _values(len(series)), strict=True)
    return remote_write((own | {"__name__": f"{name}_v"}, [v], [_time(step)]) for own, v in pairs)


def _lines(name: str, series: list[dict[str, str]], step: int) -> bytes:
    lines = (
        f"{name},{','.join(map('='.join, own.items()))} v={value} {_time(step):.0f}000000000"
        for own, value in zip(series, _values(len(series)), strict=True)
    )
    return gzip.compress("\n".join(lines).encode(), 1)


def _otlp(shape: str, kind: str, name: str, series: list[dict[str, str]], step: int) -> bytes:
    points = []
    for own, value in zip(series, _values(len(series)), strict=True):
        # Totals whose rate, mean and upper quantile all stay near 100.
        total = 6000 * step + round(40 * (value - 100))
        fields: dict[str, Any] = {"as_double": value if shape == "gauge" else total}
        if shape == "histogram":
            above = 300 * step + round(10 * (value - 100))
            counts = [0] * 6 + [total - above, above] + [0] * 8
            fields = {"count": total, "sum": 6e5 * step, "bucket_counts": counts}
            fields["explicit_bounds"] = BOUNDS
        points.append(otlp.point(_time(step), START, own, **fields))
    more = {"is_monotonic": True} if shape == "sum" else {}
    metric = otlp.metric(name if shape == "histogram" else f"{name}_v", shape, points, **more)
    return gzip.compress(otlp.body([metric], kind), 1)


def _of_otlp(shape: str, kind: str = otlp.PROTOBUF) -> Case:
    case = Case("/v1/metrics", kind, partial(_otlp, shape, kind))
    return case._replace(suffixes=("_rate", "_mean", "_p95")) if shape == "histogram" else case


CASES = {
    "remote write": Case("/api/v1/write", otlp.PROTOBUF, _remote),
    "line protocol": Case("/api/v2/write", "text/plain", _lines),
    "OTLP gauges": _of_otlp("gauge"),
    "OTLP gauges, JSON": _of_otlp("gauge", otlp.JSON),
    "OTLP cumulative sums": _of_otlp("sum"),
    "OTLP cumulative histograms": _of_otlp("histogram"),
}


def _series(case: Case) -> list[dict[str, str]]:
    count = STREAMS // len(case.suffixes)
    return [{"instance": f"{i:06}", "job": "api"} for i in range(count)]


async def _seed(url: str, cases: dict[str, Case]) -> None:
    live, worker = Live(), Worker(Config(redis_url=url))
    live.feed(_random.normal(100, 8, PAST), START + 60.0 * np.arange(PAST), size=PAST)
    taught, refits = mature.stored(live), replace(live.stream.profile.refits, due=10 * PAST)
    for name, case in cases.items():
        jobs = []
        for own in _series(case):
            for suffix in case.suffixes:
                key = f'{name}{suffix}{{instance="{own["instance"]}",job="api"}}'
                step = mature.renamed(taught, name=key, labels=own, refits=refits, remote=True)
                jobs.append(Job(key, lambda *_, step=step: step))
        assert not any(isinstance(each, Exception) for each in await worker.writer.many(jobs))
    await worker.connection.close()


def _reading(service: Service, store: Redis) -> np.ndarray:
    """Nanoseconds on a processor, which Linux keeps more finely than it does ticks."""
    used = [
        sum(
            int(Path(f"/proc/{each.process.pid}/task/{thread.id}/schedstat").read_text().split()[0])
            for thread in psutil.Process(each.process.pid).threads()
        )
        for each in (service, store)
    ]
    return np.array(used, float)


def _accepted(store: Redis) -> int:
    shards = store.client.keys("tocsin:*:totals")
    return sum(int(store.client.hget(key, "accepted") or 0) for key in shards)


def measure(rounds: int, other: str, folder: Path, stack: contextlib.ExitStack) -> list[list[Any]]:
    turns = []
    services = [(CASES, "")]
    if other:  # both alone, since Redis is slower when it holds more
        remote = CASES["remote write"]
        services += [({"remote write alone": remote}, ""), ({"the other's alone": remote}, other)]
    for place, (cases, checkout) in enumerate(services):
        store = stack.enter_context(Redis(folder / str(place), "--hash-max-listpack-value", 4096))
        named = {f"m{i}": case for i, case in enumerate(cases.values())}
        asyncio.run(_seed(store.url, named))
        env = {"PYTHONPATH": checkout} if checkout else None
        service = stack.enter_context(Service(folder, "--redis-url", store.url, env=env))
        turns += [(t, *each, service, store) for t, each in zip(cases, named.items(), strict=True)]
    spent: dict[str, list[np.ndarray]] = {title: [] for title, *_ in turns}
    for round_ in range(rounds + 1):  # the first fills the caches
        for title, name, case, service, store in turns:
            series, first = _series(case), PAST + TURN * round_
            bodies = [
                case.body(name, series[i : i + SERIES], step)
                for step in range(first, first + TURN)
                for i in range(0, len(series), SERIES)
            ]
            taken, before = _accepted(store), _reading(service, store)
            for body in bodies:
                headers = {"content-type": case.kind}
                service.http.post(case.path, content=body, headers=headers).raise_for_status()
            used, taken = _reading(service, store) - before, _accepted(store) - taken
            if round_:
                assert taken == TURN * len(series) * len(case.suffixes), (title, taken)
                spent[title].append(used / taken / 1000)
    base = np.sum(spent["remote write"], axis=1)
    return [
        [
            title,
            *np.median(own, axis=0).round(1),
            *np.quantile(base / np.sum(own, axis=1), [0.5, 0.25, 0.75]).round(2),
        ]
        for title, own in spent.items()
    ]


if __name__ == "__main__":
    count, checkout = int(sys.argv[1]) if sys.argv[1:] else 12, "".join(sys.argv[2:3])
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as servers:
        rows = measure(count, checkout, Path(directory), servers)
    header = ["case", "worker", "Redis", "rate against remote write", "lower quartile", "upper"]
    table("Microseconds for each observation, as medians over the rounds", header, rows)
