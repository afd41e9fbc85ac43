"""The writer on a real server, where rounds overlap, writers race and the cache is too small."""

import asyncio
import gc
import tracemalloc

import numpy as np
import pytest

from calibration.online.fits import manage
from calibration.online.ingest import watch
from calibration.online.state.batches import Batch
from calibration.online.state.settings import Settings
from service.store.commits import Policy, Receipt
from service.store.reader import Reader
from service.store.waiting import Job
from service.store.writer import Writer
from tests.rig.connections import connected
from tests.rig.servers import Redis

POLICY, HISTORY = Policy(lambda _: (), 10, 10), 200


@pytest.fixture
def run(tmp_path):
    """Runs a coroutine function with a connection to a fresh server."""

    with Redis(tmp_path) as server:
        yield lambda work: connected(server.url, work)


@pytest.fixture
def observing(linear, random):
    """Makes the job that sends a stream some values, and starts it if need be."""
    new = manage.calibrate(
        Batch(random.normal(size=200)), None, Settings(history=HISTORY, **linear)
    )

    def job(name, values):
        def apply(stream, _):
            if stream:
                return watch.observe(stream, Batch(values), 0.0)
            begun = manage.recalibrate(manage.start(name, "0", {}, new.settings, 0.0), new, 0.0)
            step = watch.observe(begun.stream, Batch(values), 0.0)
            step.settings, step.calibration = begun.settings, begun.calibration
            return step

        return Job(name, apply)

    return job


@pytest.mark.parametrize("cache_bytes", [0, 1 << 30])
def test_each_stream_keeps_its_latest_values_in_the_order_sent(run, observing, random, cache_bytes):
    sent = {str(i): [] for i in range(450)}

    async def work(connection):
        writer, requests = Writer(connection, POLICY, cache_bytes), []
        for _ in range(30):
            jobs = []
            for name in random.choice(
                list(sent), random.choice([1, 30, 450]), replace=False
            ).tolist():
                values = random.normal(size=random.choice([1, 1, 50, 150, 400]))
                sent[name] += values.tolist()
                jobs.append(observing(name, values))
            requests.append(asyncio.create_task(writer.many(jobs)))
            await asyncio.sleep(random.choice([0, 0.02]))
        await asyncio.gather(*requests)
        return [await Reader(connection).whole(name, True) for name in sent]

    for values, stored in zip(sent.values(), run(work), strict=True):
        tally = stored.stream.tally
        assert tally.observations == len(values)
        assert min(len(values), HISTORY) <= tally.kept <= HISTORY + 64
        assert stored.history.values.tolist() == values[-tally.kept :]


def test_two_writers_racing_for_many_streams_count_each_value_once(run, observing):
    names = [str(i) for i in range(300)]

    async def work(connection):
        async def send(writer, first):
            for value in range(first, 10, 2):
                await writer.many([observing(name, np.array([value / 10])) for name in names])

        await asyncio.gather(*(send(Writer(connection, POLICY, 1 << 30), i) for i in range(2)))
        return [await Reader(connection).whole(name, True) for name in names]

    for stored in run(work):
        assert sorted(stored.history.values) == [value / 10 for value in range(10)]


def test_the_cache_holds_no_more_than_it_is_allowed(run, observing):
    jobs, allowed = [observing(str(i), np.zeros(1)) for i in range(1500)], 1 << 20

    async def work(connection):
        await Writer(connection, POLICY, 0).many(jobs)
        tracemalloc.start()
        try:
            writer = Writer(connection, POLICY, allowed)
            await writer.many(jobs)
            gc.collect()
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    assert allowed / 2 < run(work) < 1.5 * allowed


def test_a_writer_does_not_wait_for_its_own_reservation(run, observing):
    """A writer that loses a race reserves the stream, and may then find nothing left to commit."""
    job = observing("s", np.zeros(1))
    retried = Job(job.name, job.work, Receipt("key", "body"))

    async def scripts_run(connection):
        stats = await connection.command("INFO", "commandstats")
        return stats["cmdstat_evalsha"]["calls"]

    async def work(connection):
        loser, winner = (Writer(connection, POLICY, 1 << 30) for _ in range(2))
        await loser.one(job)
        await winner.one(retried)
        await loser.one(retried)
        before = await scripts_run(connection)
        await loser.one(job)
        return await scripts_run(connection) - before

    assert run(work) == 1
