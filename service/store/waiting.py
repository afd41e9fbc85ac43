"""The work that waits for a writer, in the order in which each stream must have it."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from typing import Any, Self

from msgspec import Struct

from calibration.online import History, Step, Stream
from service.observations import Batches, Sent
from service.store.commits import Receipt


class Job(Struct, frozen=True, gc=False):
    """Work on a stream: a batch to observe, or a function that gives its next step.

    A batch for a stream that does not exist is answered with None. A function is given the stream
    (or None), and with `chunks` that many of the history's last chunks (-1 for all). It may run again.
    """

    name: str
    work: Sent | Callable[[Stream | None, History | None], Step]
    receipt: Receipt | None = None
    chunks: int = 0
    housekeeping: bool = False


@dataclass(slots=True)
class Ticket:
    """The answers, or errors, for jobs that were submitted together."""

    answers: list[Any]
    waiting: int
    done: asyncio.Future[None]

    @classmethod
    def of(cls, count: int) -> Self:
        ticket = cls([None] * count, count, asyncio.get_running_loop().create_future())
        ticket.answered(0)
        return ticket

    def answered(self, count: int) -> None:
        self.waiting -= count
        if not self.waiting and not self.done.done():
            self.done.set_result(None)


class Entry(Struct, frozen=True, gc=False):
    """A job, and where its answer goes."""

    job: Job
    ticket: Ticket
    slot: int


Work = dict[str, list[Entry]]


@dataclass(slots=True)
class Share:
    """One request's streams that a round will write in bulk, by their places in its batches and ticket."""

    batches: Batches
    places: list[int]
    ticket: Ticket

    @property
    def names(self) -> list[str]:
        return list(map(self.batches.names.__getitem__, self.places))

    def keep_only(self, kept: list[int]) -> Work:
        """Returns the other places as jobs."""
        left, self.places = filterfalse(set(kept).__contains__, self.places), kept
        jobs = ((place, Job(self.batches.names[place], self.batches.at(place))) for place in left)
        return {job.name: [Entry(job, self.ticket, place)] for place, job in jobs}


@dataclass
class Partition:
    """Jobs that wait, by stream, and shares that wait. A stream in a share or a round is `busy`."""

    waiting: Work = field(default_factory=dict)
    shares: deque[Share] = field(default_factory=deque)
    busy: set[str] = field(default_factory=set)
    runners: list[asyncio.Task[None]] = field(default_factory=list)

    def add(self, share: Share, most: int, fewest: int) -> None:
        """Queue a request's streams, in shares of at most so many.

        A stream with earlier work waits behind it as a job, and so do all if they are under `fewest`.
        """
        busy, waiting, names = self.busy, self.waiting, share.batches.names
        free = [i for i in share.places if names[i] not in busy and names[i] not in waiting]
        for name, entries in share.keep_only(free if len(free) >= fewest else []).items():
            waiting.setdefault(name, []).extend(entries)
        busy.update(share.names)
        self.shares += (
            Share(share.batches, share.places[start : start + most], share.ticket)
            for start in range(0, len(share.places), most)
        )

    def everything(self) -> Work:
        """Take all that waits, with the shares as jobs."""
        work, self.waiting = self.waiting, {}
        while self.shares:
            for name, entries in self.shares.popleft().keep_only([]).items():
                self.busy.discard(name)
                work[name] = entries + work.get(name, [])
        return work

    def take(self, most: int) -> Work:
        names = list(islice(filterfalse(self.busy.__contains__, self.waiting), most))
        self.busy.update(names)
        return dict(zip(names, map(self.waiting.pop, names), strict=True))
