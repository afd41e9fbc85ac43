"""The processor time of 200 queries of 50 series, each minute. Usage: queries [MINUTES]

Three services run side by side on Debian's Prometheus: one of plain values, one of ratios, and one of peers.
Each starts with fitted streams whose next fit is not due. After a first poll has filled its cache, the time
that its worker and its Redis use is read over whole minutes.
"""

import asyncio
import contextlib
import sys
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks import mature
from benchmarks.running import table
from calibration import online
from service.config import Config
from service.intake import results
from service.intake.answers import Samples
from service.jobs.worker import Worker
from service.store.queries import Record
from service.store.waiting import Job
from tests.rig.past import Past
from tests.rig.servers import Redis, Service, until

QUERIES, SERIES, PAST = 200, 50, 800
KINDS = {"plain": "", "ratios": 'out_of = "signal * 0 + 1000"', "peers": 'across = "pod"'}


def configuration(kind: str, redis: str, prometheus: str) -> str:
    head = f'redis_url = "{redis}"\nprometheus = "{prometheus}"\n'
    fields = f'expr = "signal"\nfalse_alarm = {{ every = "365d" }}\n{KINDS[kind]}\n'
    return head + "".join(f'[[queries]]\nname = "q{i}"\n{fields}' for i in range(QUERIES))


async def seed(config: Config, past: list[Samples]) -> None:
    """Store copies of one taught stream or group, as if every query had taught its own."""
    worker, taught = Worker(config), None
    totals = [each._replace(values=np.full(PAST, 1000.0)) for each in past]
    for query in config.queries:
        found = results.of(query.name, past, totals if query.out_of else None, query.across).found
        jobs = []
        for key, (labels, sent, _) in found.items():
            if taught is None:
                export = online.learn_past(key, labels, sent, query.settings[False], time.time())
                taught = online.restore(export, key, "0", time.time())
            assert taught.stream is not None
            profile = taught.stream.profile
            refits = replace(profile.refits, due=10 * PAST, uptake=None)
            members = getattr(sent, "names", profile.members)
            step = mature.renamed(
                taught, name=key, labels=labels, members=members, refits=refits, remote=True
            )
            jobs.append(Job(key, lambda *_, step=step: step))
        assert not any(isinstance(each, Exception) for each in await worker.writer.many(jobs))
        record = Record(worker.connection, query.name, query.fingerprint)
        await record.begin()
        async with record.holding("teach"):
            await record.save("teach", taught=True, step=int(past[0].times[-1] // 60))
    await worker.connection.close()


def reading(service: Service, store: Redis) -> np.ndarray:
    used = (sum(psutil.Process(each.process.pid).cpu_times()[:2]) for each in (service, store))
    shards = store.client.keys("tocsin:*:totals")
    return np.array([*used, sum(int(store.client.hget(key, "accepted") or 0) for key in shards)])


def has_polled(service: Service) -> bool:
    time.sleep(1)
    return all(each["series"] for each in service.get("/v1/queries")["queries"])


def measure(minutes: int, folder: Path, stack: contextlib.ExitStack) -> list[list[object]]:
    random, times = np.random.default_rng(0), 60 * (time.time() // 60 + np.arange(-PAST - 1, 120))
    series = [
        Samples(
            {"__name__": "signal", "pod": str(i)},
            times,
            random.binomial(1000, 0.1, len(times)) * 1.0,
        )
        for i in range(SERIES)
    ]
    source = stack.enter_context(Past(folder, [(s.labels, s.values, s.times) for s in series]))
    past, running = [Samples(s.labels, times[:PAST], s.values[:PAST]) for s in series], {}
    for kind in KINDS:
        store = stack.enter_context(Redis(folder / kind, "--hash-max-listpack-value", 4096))
        text = configuration(kind, store.url, source.url)
        asyncio.run(seed(Config.model_validate(tomllib.loads(text)), past))
        running[kind] = stack.enter_context(Service(folder / kind, config=text)), store
    until(lambda: all(has_polled(service) for service, _ in running.values()), 600)
    until(lambda: not 14 < time.time() % 60 < 35)  # so that no round of polls is cut in two
    before = {kind: reading(*each) for kind, each in running.items()}
    time.sleep(60 * minutes)
    spent = {kind: (reading(*each) - before[kind]) / minutes for kind, each in running.items()}
    return [
        [kind, values, *(f"{seconds / 60:.1%}" for seconds in (worker, redis, worker + redis))]
        for kind, (worker, redis, values) in spent.items()
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as servers:
        rows = measure(int(sys.argv[1]) if sys.argv[1:] else 2, Path(directory), servers)
    table(
        "Share of one core", ["queries", "observations a minute", "worker", "Redis", "both"], rows
    )
