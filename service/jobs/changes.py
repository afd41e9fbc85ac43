"""The changes that requests make to streams, and the limit on how many streams they may start."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from calibration import online
from calibration.online import MOST_EVENTS, History, Intake, Settings, Step, Stream
from service.config import Limits
from service.errors import BadInputError, NotFoundError, TocsinError, UnavailableError
from service.jobs import sources
from service.jobs.worker import Worker
from service.observations import Batches, Scrape, Sent, is_group, title
from service.store.commits import Receipt
from service.store.reader import unknown
from service.store.totals import Totals
from service.store.waiting import Job

_SLICE = 4 * MOST_EVENTS

# For a stream that does not exist: its labels and settings, or None if it may not start itself.
Origin = Callable[[str], tuple[dict[str, str], Settings | None]]


class Starter:
    """Starts the streams of one request that do not exist yet, while the limit leaves room."""

    def __init__(self, origin: Origin, limits: Limits, remote: bool = False) -> None:
        self.origin, self._limits, self._remote = origin, limits, remote
        self.room, self._limit = 0, "streams"
        self._started: set[str] = set()

    async def count(self, totals: Totals) -> None:
        """Streams that have gone keep no series out, since they are deleted as room is needed."""
        streams = await totals.streams()
        rooms = {"streams": self._limits.streams - streams}
        if self._remote:
            live = streams - await totals.gone()
            rooms["remote_write_streams"] = self._limits.remote_write_streams - live
        self._limit, self.room = min(rooms.items(), key=lambda each: each[1])
        self._started.clear()  # they are now among the streams

    def start(self, name: str, now: float) -> tuple[Stream, Settings]:
        labels, settings = self.origin(name)
        if settings is None:
            raise NotFoundError(
                f"There is no {'group' if is_group(name) else 'stream'} {title(name)!r}, and it may not "
                "calibrate itself. Calibrate it first."
            )
        self.admit(name)
        stream = online.start(name, new_epoch(), labels, settings, now)
        return as_remote(stream) if self._remote else stream, settings

    def admit(self, name: str) -> None:
        if name not in self._started and len(self._started) >= self.room:
            raise BadInputError(
                f"The limit of {getattr(self._limits, self._limit):,} streams is reached. Delete some, "
                f"or raise limits.{self._limit}."
            )
        self._started.add(name)


def as_remote(stream: Stream) -> Stream:
    """As one that goes when its series does. Labels imply that, but a query's series may have none."""
    return Stream(replace(stream.profile, remote=True), stream.state, stream.program)


def new_epoch() -> str:
    return os.urandom(6).hex()


def starter(worker: Worker) -> Starter:
    config = worker.config
    return Starter(lambda name: ({}, config.settings_for(name, {}, False)), config.limits)


async def _with_room(worker: Worker, jobs: list[Job], starting: Starter) -> list[Any]:
    """The answers, or errors, of jobs that may start streams."""
    async with worker.starting:
        await starting.count(worker.totals)
        return await worker.writer.many(jobs)


def _start_and_observe(
    name: str,
    sent: Sent,
    starting: Starter,
    worker: Worker,
    stream: Stream | None,
    _: History | None,
) -> Step:
    if stream is not None:
        return worker.writer.observed(stream, sent)
    now = time.time()
    stream, settings = sources.started(worker.config, *starting.start(name, now), now)
    step = worker.writer.observed(stream, sent)
    step.settings = settings
    return step


async def observe(
    worker: Worker, batches: Mapping[str, Sent], starting: Starter, receipt: Receipt | None = None
) -> list[Intake | TocsinError]:
    """Commit a batch to each stream. Raises if any might go through when tried again."""
    names = list(batches)
    if type(batches) is Batches and not receipt:
        answers = await worker.writer.spread(batches)
    else:
        answers = await worker.writer.many([Job(name, batches[name], receipt) for name in names])
    new = {i: names[i] for i, each in enumerate(answers) if each is None}
    for i, name in list(new.items()):
        if batches[name].ended and not len(batches[name].values):  # it starts no stream
            answers[i] = Intake(0, 0, 0, 0, 0, [])
            del new[i]
    if new:
        jobs = [
            Job(
                name,
                partial(
                    _start_and_observe,
                    name,
                    batches[name],
                    starting,
                    worker,
                ),
                receipt,
            )
            for name in new.values()
        ]
        for i, each in zip(new, await _with_room(worker, jobs, starting), strict=True):
            answers[i] = each
    for i, (name, each) in enumerate(zip(names, answers, strict=True)):
        if type(each) is Intake:
            if each.cut:
                answers[i] = await _with_the_rest(worker, name, batches[name], each, receipt)
        elif isinstance(each, UnavailableError) or not isinstance(each, TocsinError):
            raise each
    return answers


async def _with_the_rest(
    worker: Worker, name: str, batch: Sent, first: Intake, receipt: Receipt | None
) -> Intake:
    """Commit in slices what is left of a batch with too many events for one commit.

    Each slice has a receipt that says how far it got, so a retry cuts the batch in the same places.
    """
    assert not isinstance(batch, Scrape)
    parts, rest = [first], batch.split(first.cut, first.sorted)[1]
    while len(rest.values):
        own = receipt and Receipt(f"{receipt.key}.{len(parts)}", receipt.fingerprint)
        part = await worker.writer.one(Job(name, rest.split(_SLICE, False)[0], own))
        if part is None:
            raise unknown(name)
        parts.append(part)
        rest = rest.split(part.cut or _SLICE, False)[1]
    return online.summed(parts)


async def create_or_change(
    worker: Worker,
    name: str,
    make: Callable[[Stream | None, History | None], Step],
    remote: bool = False,
) -> Any:
    """Make a change that may create the stream, if there is room for one more.

    A change on behalf of `remote` write keeps to its limit, and is given all of the history.
    """
    starting = Starter(lambda _: ({}, None), worker.config.limits, remote)

    def apply(stream: Stream | None, history: History | None) -> Step:
        if stream is None:
            starting.admit(name)
        step = make(stream, history)
        if remote and step.stream and step.stream is not stream:
            step.stream = sources.taught(worker.config, step.stream)
        return step

    (outcome,) = await _with_room(worker, [Job(name, apply, chunks=-remote)], starting)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


async def change(worker: Worker, name: str, make: Callable[[Stream, float], Step]) -> Any:
    """Make a change to a stream that must exist."""

    def apply(stream: Stream | None, _: History | None) -> Step:
        if stream is None:
            raise unknown(name)
        return make(stream, time.time())

    return await worker.writer.one(Job(name, apply))
