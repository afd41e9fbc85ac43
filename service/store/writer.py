"""Every change to a stream goes through a worker's one writer.

It keeps jobs for a stream in order, works from its cache, and commits all that is waiting in one
call, so many requests share one write to disk. When another worker got there first, it loads the
stream and does the same jobs again. A job is answered only after its commit.
"""

import asyncio
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from service.errors import BadInputError, UnavailableError
from service.monitor.stream import History, Step, Stream
from service.store import commits, keys
from service.store.commits import Change, Held, Loaded, Policy, Receipt, Want
from service.store.connection import Connection

# Streams in one commit, and in one load. Each bounds how long Redis and this worker are held up.
_ROUND, _LOAD = 1000, 250
# What a cached stream costs beside its program, in bytes.
_OVERHEAD = 2500
_BUSY_SECONDS = 0.001


class Job(NamedTuple):
    """A function from a stream (None if there is none) to its next step. It may run again.

    With `chunks`, it is also given that many of the history's last chunks (-1 for all).
    """

    name: str
    apply: Callable[[Stream | None, History | None], Step]
    receipt: Receipt | None = None
    chunks: int = 0
    upkeep: bool = False


@dataclass(slots=True)
class _Ticket:
    """The answers, or errors, for jobs that were submitted together."""

    answers: list[Any]
    waiting: int
    done: asyncio.Future[None]


_Entry = tuple[Job, _Ticket, int]
_Queue = dict[str, list[_Entry]]


class Writer:
    def __init__(self, connection: Connection, policy: Policy, cache_bytes: int) -> None:
        self._connection, self._policy = connection, policy
        self._cache: OrderedDict[str, Held] = OrderedDict()
        self._room = cache_bytes
        self._contested: set[str] = set()
        self._queues: defaultdict[int, _Queue] = defaultdict(dict)
        self._runners: dict[int, asyncio.Task[None]] = {}
        self._clustered: bool | None = None
        # Called after a commit that leaves work, so that it need not wait to be noticed.
        self.on_event: list[Callable[[], None]] = []
        self.on_fit_due: list[Callable[[], None]] = []

    async def one(self, job: Job) -> Any:
        (answer,) = await self.many([job])
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def many(self, jobs: list[Job]) -> list[Any]:
        """Each job's answer, or the error that it met."""
        if self._clustered is None:
            self._clustered = await self._connection.clustered()
        ticket = _Ticket([None] * len(jobs), len(jobs), asyncio.get_running_loop().create_future())
        for slot, job in enumerate(jobs):
            partition = keys.shard_of(job.name) if self._clustered else 0
            self._queues[partition].setdefault(job.name, []).append((job, ticket, slot))
            if partition not in self._runners:
                self._runners[partition] = asyncio.create_task(self._run(partition))
        if jobs:
            await ticket.done
        return ticket.answers

    async def _run(self, partition: int) -> None:
        queue = self._queues[partition]
        try:
            while queue:
                work = {name: queue.pop(name) for name in list(islice(queue, _ROUND))}
                try:
                    progress = await self._round(work)
                except Exception as error:
                    # What became of the commit is unknown. Those still waiting would only wait to
                    # fail the same way.
                    progress = True
                    if type(error) is UnavailableError:
                        for name in list(queue):
                            work.setdefault(name, []).extend(queue.pop(name))
                    for name in list(work):
                        self._evict(name)
                        self._answer(name, work, [error] * len(work[name]))
                later = (
                    {name: work.pop(name, []) + entries for name, entries in queue.items()}
                    if work
                    else {}
                )
                if work or later:
                    queue.clear()
                    queue.update(work | later)
                if not progress:
                    await asyncio.sleep(_BUSY_SECONDS)
        finally:
            del self._runners[partition]

    async def _round(self, work: _Queue) -> bool:
        """Try each stream's jobs once, and remove from `work` those that are finished."""
        size = len(work)
        wants = [want for name, entries in work.items() if (want := self._want(name, entries))]
        ready = {name: self._cache.get(name) for name in work}
        loaded: dict[str, Loaded] = {}
        for want in wants:
            del ready[want.name]
        if wants := wants[:_LOAD]:
            for want, found in zip(wants, await commits.load(self._connection, wants), strict=True):
                if isinstance(found, Exception):
                    self._answer(want.name, work, [found] * len(work[want.name]))
                elif found:
                    loaded[want.name], ready[want.name] = found, found.held

        changes = []
        for name, held in ready.items():
            assert held is not None
            change, answers = _fold(name, held, work[name], loaded.get(name))
            if change.steps:
                changes.append((change, answers))
            elif name in loaded:
                self._answer(name, work, answers)
            else:  # an answer from the cache alone might be out of date
                self._evict(name)
        # Deletions go first and apart, since a full Redis takes them and nothing else.
        deletions = [each for each in changes if each[0].steps[-1].stream is None]
        others = [each for each in changes if each[0].steps[-1].stream] if deletions else changes
        for group in filter(None, (deletions, others)):
            await self._commit(group, work)
        return len(work) < size or bool(changes)

    async def _commit(self, changes: list[tuple[Change, list[Any]]], work: _Queue) -> None:
        token, steps = commits.new_token(), [change for change, _ in changes]
        refused = await commits.commit(self._connection, steps, token, self._policy)
        for position, (change, answers) in enumerate(changes):
            if position in refused:
                self._contested.add(change.name)
            else:
                self._keep(change, token)
                self._answer(change.name, work, answers)

    def _want(self, name: str, entries: list[_Entry]) -> Want | None:
        held, contested = self._cache.get(name), name in self._contested
        chunks = (
            entries[0][0].chunks
            if len(entries) == 1
            else _most(job.chunks for job, _, _ in entries)
        )
        if held and not (contested or chunks):
            return None
        receipts = list({job.receipt.key for job, _, _ in entries if job.receipt})
        return Want(name, held.stream if held else None, chunks, contested, receipts)

    def _answer(self, name: str, work: _Queue, answers: list[Any]) -> None:
        """Answer a stream's first jobs. Any that remain have their turn in the next round."""
        self._contested.discard(name)
        entries = work.pop(name)
        if len(answers) < len(entries):
            work[name] = entries[len(answers) :]
        for (_, ticket, slot), answer in zip(entries, answers, strict=False):
            ticket.answers[slot] = answer
            ticket.waiting -= 1
            if not ticket.waiting and not ticket.done.done():
                ticket.done.set_result(None)

    def _keep(self, change: Change, token: bytes) -> None:
        self._evict(change.name)
        for wake in self.on_event if change.has_events else ():
            wake()
        for wake in self.on_fit_due if change.fit_due else ():
            wake()
        if stream := change.steps[-1].stream:
            self._cache[change.name] = Held(token, stream)
            self._room -= _weight(stream)
            while self._room < 0:
                self._evict(next(iter(self._cache)))

    def _evict(self, name: str) -> None:
        if held := self._cache.pop(name, None):
            self._room += _weight(held.stream)


def _weight(stream: Stream | None) -> int:
    return _OVERHEAD + (len(stream.program.buffer) if stream and stream.program else 0)


def _most(chunks: Iterable[int]) -> int:
    return max(chunks, key=lambda count: (count < 0, count))


def _fold(
    name: str, held: Held, entries: list[_Entry], loaded: Loaded | None
) -> tuple[Change, list[Any]]:
    """Run a stream's jobs in order, as far as one commit can take them."""
    change, stream = Change(name, held, []), held.stream
    answered = loaded.answers if loaded else {}
    answers: list[Any] = []
    for job, _, _ in entries:
        if job.chunks and change.steps:  # the history that was loaded is now behind
            break
        if job.receipt and job.receipt.key in answered:
            fingerprint, answer = answered[job.receipt.key]
            answers.append(answer if fingerprint == job.receipt.fingerprint else key_reused())
            continue
        try:
            step = job.apply(stream, loaded.history if loaded else None)
        except Exception as error:  # the job's own caller raises it
            answers.append(error)
            continue
        change.steps.append(step)
        answers.append(step.answer)
        change.upkeep |= job.upkeep
        if job.receipt:
            change.receipts.append((job.receipt, step.answer))
            answered = answered | {job.receipt.key: (job.receipt.fingerprint, step.answer)}
        if (stream := step.stream) is None:
            break
    return change, answers


def key_reused() -> BadInputError:
    return BadInputError(
        "This Idempotency-Key was already used with a different body. Use a new key for new data."
    )
