"""Requests that are taken as arrays must leave just what a job for each stream would."""

import asyncio
import contextlib
import time
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from calibration import online
from calibration.online.fits import manage
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Step, Stream
from service.errors import UnavailableError
from service.lifecycle.maintenance import Window
from service.observations import grouped
from service.store.commits import Policy
from service.store.connection import Connection
from service.store.queues import Queue
from service.store.reader import Reader
from service.store.totals import Totals
from service.store.waiting import Job
from service.store.writer import Writer
from tests.rig.clusters import cluster
from tests.rig.live import NOW, Live
from tests.rig.servers import Redis
from tests.rig.simulation import STEP, daily

POLICY, AGE = Policy(lambda _: (), 100, 10), 900


def writer_on(url):
    connection = Connection(url)
    return Writer(connection, POLICY, 1 << 30), connection


async def plant(writer, steps):
    await writer.many([Job(name, lambda *_, step=step: step) for name, step in steps.items()])


def learning(names):
    settings = Settings()
    return {n: Step(manage.start(n, "0", {}, settings, NOW), settings=settings) for n in names}


def one_each(names, value):
    return grouped(names, np.full(len(names), float(value)), np.full(len(names), 1e9 + value))


async def values_of(connection, names):
    found = [await Reader(connection).whole(name, history=True) for name in names]
    return [each.history.values.tolist() for each in found]


@pytest.fixture
def fleet(random, linear):
    """Streams that are tracked, fixed, learning, counting and unordered, with fits due at various times."""
    kinds = [Live(), Live(adapt=False, history=200, **linear), Live(warmup=AGE + 20)]
    kinds += [Live(counter=True), Live(order="arrival", rule="sr")]
    for live in kinds:
        values = daily(random, AGE)
        live.feed(values.cumsum() if live.settings.counter else values, STEP * np.arange(AGE))
    steps = {}
    for i in range(60):
        live = kinds[i % len(kinds)]
        due = live.stream.profile.refits.due and AGE + 3 * i
        profile = replace(live.stream.profile, name=str(i))
        profile = replace(profile, refits=replace(profile.refits, due=due))
        steps[str(i)] = Step(
            Stream(profile, live.stream.state, live.stream.program),
            history=bytes(live.records),
            settings=live.settings,
            calibration=live.model.calibration,
        )
    return steps


@pytest.fixture
def requests(fleet, random):
    """Mostly usual values, with some that alarm, repeat, are not numbers, or end their series."""
    count, made = 120, []
    series = {name: daily(random, AGE + count)[AGE:] for name in fleet}
    for name, step in fleet.items():
        series[name] += 40 * (random.random(count) < 0.01)
        if step.settings.counter:
            series[name] = step.stream.tally.total + series[name].cumsum()
        series[name][random.random(count) < 0.01] = np.nan
    for rows in np.split(np.arange(count), np.sort(random.choice(count, 80, replace=False))):
        sent = [(name, row - (random.random() < 0.01)) for row in rows for name in fleet]
        values, times = ([series[n][r] for n, r in sent], [STEP * (AGE + r) for _, r in sent])
        ended = [name for name in fleet if random.random() < 0.01]
        made.append(grouped([n for n, _ in sent], np.array(values), np.array(times), ended))
    return made


def test_a_bulk_write_leaves_what_jobs_would(tmp_path, monkeypatch, fleet, requests):
    monkeypatch.setattr(time, "time", lambda: NOW)
    singly, observe = [], online.observe
    monkeypatch.setattr(online, "observe", lambda *given: singly.append(1) or observe(*given))

    async def outcome(url, send):
        writer, connection = writer_on(url)
        await plant(writer, fleet)
        await writer.windows.add(Window("w", STEP * (AGE + 30), STEP * (AGE + 40), NOW, ("1*",)))
        answers = [msgspec.to_builtins(await send(writer, batches)) for batches in requests]
        stored = [await Reader(connection).whole(name, history=True, log=True) for name in fleet]
        streams = [
            (s.stream.profile, s.stream.state.tobytes(), s.history.records.tobytes(), s.log)
            for s in stored
        ]
        due, counts = await Queue(connection, "refit").claim(100), await Totals(connection).counts()
        await connection.close()
        return answers, streams, sorted(due), counts

    def run(name, send):
        singly.clear()
        with Redis(tmp_path / name) as server:
            return asyncio.run(outcome(server.url, send)), len(singly)

    in_bulk, left = run("in_bulk", Writer.spread)
    expected, total = run(
        "jobs", lambda writer, sent: writer.many([Job(*each) for each in sent.items()])
    )
    assert in_bulk == expected
    assert 0.02 * total < left < 0.2 * total
    assert expected[2], "no fit fell due"
    assert any(log for *_, log in expected[1]), "nothing alarmed"


@pytest.mark.parametrize("clustered", [False, True])
def test_requests_that_overlap_keep_each_streams_order(tmp_path, random, clustered):
    names = [str(i) for i in range(800)]
    sent = {name: [] for name in names}

    async def work(url):
        writer, connection = writer_on(url)
        await plant(writer, learning(names))
        tasks = []
        for value in range(25):
            some = random.choice(names, random.choice([5, 300, 800]), replace=False).tolist()
            for name in some:
                sent[name].append(value)
            tasks.append(asyncio.create_task(writer.spread(one_each(some, value))))
            await asyncio.sleep(random.choice([0, 0.003, 0.05]))
        await asyncio.gather(*tasks)
        found = await values_of(connection, names)
        await connection.close()
        return found

    with contextlib.ExitStack() as stack:
        server = cluster(stack, tmp_path)[0] if clustered else stack.enter_context(Redis(tmp_path))
        assert asyncio.run(work(server.url)) == list(sent.values())


def test_a_bulk_write_from_a_stale_cache_loses_nothing(tmp_path):
    names = [str(i) for i in range(200)]

    async def work(url):
        (one, connection), (other, second) = writer_on(url), writer_on(url)
        await plant(one, learning(names))
        for value in range(0, 6, 2):
            await other.spread(one_each(names[::2], value))
            assert [each.accepted for each in await one.spread(one_each(names, value + 1))] == [
                1
            ] * 200
        found = await values_of(connection, names)
        await asyncio.gather(connection.close(), second.close())
        return found

    with Redis(tmp_path) as server:
        assert asyncio.run(work(server.url)) == [[0, 1, 2, 3, 4, 5], [1, 3, 5]] * 100


def test_with_redis_away_every_stream_is_refused_and_none_is_left_waiting(tmp_path):
    names = [str(i) for i in range(1000)]

    async def work(server):
        writer, connection = writer_on(server.url)
        await plant(writer, learning(names))
        server.kill()
        for answers in await asyncio.gather(*(writer.spread(one_each(names, i)) for i in range(2))):
            assert all(isinstance(each, UnavailableError) for each in answers)
        server.start()
        await writer.spread(one_each(names, 2))
        found = await values_of(connection, names)
        await connection.close()
        return found

    with Redis(tmp_path) as server:
        assert asyncio.run(work(server)) == [[2]] * 1000


def test_an_observation_writes_under_half_of_its_streams_state_to_disk(tmp_path, random):
    live = Live()
    live.feed(random.normal(size=AGE), STEP * np.arange(AGE))
    names = [f"stream {i}" for i in range(100)]
    state, program = live.stream.state, live.stream.program
    steps = {n: Step(Stream(replace(live.stream.profile, name=n), state, program)) for n in names}

    async def written(server):
        writer, connection = writer_on(server.url)
        await plant(writer, steps)
        before = server.client.info()["aof_current_size"]
        answers = await writer.spread(one_each(names, 0.1))
        await connection.close()
        assert [each.accepted for each in answers] == [1] * len(names)
        return (server.client.info()["aof_current_size"] - before) / len(names)

    with Redis(tmp_path) as server:
        assert 200 < asyncio.run(written(server)) < len(state) / 2
