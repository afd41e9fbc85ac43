"""What a query does to its streams and groups: it feeds them, says that they have gone, or deletes them."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from calibration import online
from calibration.online import History, Step, Stream
from service.config import Query
from service.errors import TocsinError
from service.intake.results import Result
from service.jobs import changes
from service.jobs.worker import Worker
from service.observations import Batches, Sent, title
from service.store.waiting import Job


async def feed(worker: Worker, query: Query, found: Mapping[str, Result]) -> list[str]:
    """Commit each one's values, starting those that are new. Gives the reasons for any refusals."""
    sent: Mapping[str, Sent] = {key: r.sent for key, r in found.items() if len(r.sent.values)}
    if not sent:
        return []
    if not (query.across or query.out_of):
        own = list(sent.values())
        sent = Batches(
            list(sent),
            np.cumsum([0, *(len(each.values) for each in own)]),
            np.concatenate([each.values for each in own]),
            np.concatenate([each.times for each in own]),
        )
    starting = changes.Starter(
        lambda key: (found[key].labels, query.settings[False]), worker.config.limits, remote=True
    )
    outcomes = await changes.observe(worker, sent, starting)
    return [str(each) for each in outcomes if isinstance(each, TocsinError)]


async def end(worker: Worker, names: Iterable[str]) -> None:
    """Say that these series have gone, as a stale marker does."""

    def ended(stream: Stream | None, _: History | None) -> Step:
        if not (stream and stream.profile.remote and stream.profile.absent_since is None):
            return Step(stream)
        profile = replace(stream.profile, absent_since=time.time())
        return Step(Stream(profile, stream.state, stream.program))

    await _all(worker, [Job(name, ended) for name in names])


async def delete(worker: Worker, query: Query) -> None:
    """Delete all that the query has started. Their open alarms are resolved."""

    def deleted(stream: Stream | None, _: History | None) -> Step:
        ours = stream and stream.profile.remote and not stream.profile.scraped
        return online.delete(stream, time.time()) if stream and ours else Step(stream)

    for groups in (False, True):
        cursor: str | None = ""
        while cursor is not None:
            names, cursor = await worker.reader.names(500, cursor, text=query.name, groups=groups)
            own = [name for name in names if title(name).partition("{")[0] == query.name]
            await _all(worker, [Job(name, deleted) for name in own])


async def _all(worker: Worker, jobs: list[Job]) -> None:
    for outcome in await worker.writer.many(jobs) if jobs else ():
        if isinstance(outcome, Exception):
            raise outcome
