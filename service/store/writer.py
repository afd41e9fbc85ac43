"""Every change to a stream goes through a worker's one writer.

It keeps jobs for a stream in order, works from its cache, and commits all that is waiting in one
call, so many requests share one write to disk. When another worker got there first, it loads the
stream and does the same jobs again. A job is answered only after its commit.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from itertools import filterfalse
from typing import Any

from calibration.formats import RECORD_SIZE
from calibration.online import MOST_EVENTS, Intake, Step, Stream
from service.errors import UnavailableError
from service.ingest.observing import observed
from service.lifecycle.annotations import Index, annotate
from service.observations import Batches, Sent
from service.store import bulk, commits, keys, loads
from service.store.annotations import Annotations
from service.store.bars import Bars
from service.store.bulk import Bulk
from service.store.cache import Cache
from service.store.commits import Change, Policy
from service.store.connection import Connection
from service.store.loads import Loaded, LoadRequest, Snapshot
from service.store.receipts import key_reused
from service.store.waiting import Entry, Job, Partition, Share, Ticket, Work
from service.store.windows import Windows

# Streams in one commit, and as many again in bulk. This bounds how long Redis and the worker
# are held up, and lets the commit fit in a socket's buffer, so that it is on its way while the next is
# worked out.
_ROUND = 125
# With this many streams waiting, a second round is computed while Redis writes the first. For fewer,
# the further call to Redis would cost more than it saves.
_OVERLAP = 8
# Redis answers all the rounds that it has together, so this many bulk writes keep both sides busy.
_BULK_AT_ONCE = 4
# A request for fewer streams is not written in bulk, so that it can share a commit with others.
_FEWEST_IN_BULK = 32
_BUSY_SECONDS = 0.001


class Writer:
    def __init__(self, connection: Connection, policy: Policy, cache_bytes: int) -> None:
        self._connection, self._policy, self._cache = connection, policy, Cache(cache_bytes)
        self.windows, self.bars = Windows(connection), Bars(connection, policy.shared_periods)
        self.annotations = Annotations(connection)
        self._contested: set[str] = set()
        self._partitions: defaultdict[int, Partition] = defaultdict(Partition)
        # Called after a commit that leaves work, so that it need not wait to be noticed.
        self.on_event: list[Callable[[], None]] = []
        self.on_fit_due: list[Callable[[], None]] = []

    def follow(self, policy: Policy) -> None:
        self._policy, self.bars.periods = policy, policy.shared_periods

    async def one(self, job: Job) -> Any:
        (answer,) = await self.many([job])
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def many(self, jobs: list[Job]) -> list[Any]:
        """Each job's answer, or the error that it met."""
        clustered, partitions = await self._connection.clustered(), self._partitions
        ticket = Ticket.of(len(jobs))
        for slot, job in enumerate(jobs):
            partition = partitions[keys.shard_of(job.name) if clustered else 0]
            partition.waiting.setdefault(job.name, []).append(Entry(job, ticket, slot))
            self._wake(partition)
        await ticket.done
        return ticket.answers

    async def spread(self, batches: Batches) -> list[Any]:
        """As `many`, for a batch to each stream. Most are written in bulk, which takes them as arrays."""
        shards = [list(range(len(batches)))]
        if await self._connection.clustered():
            shards = [[] for _ in range(keys.SHARDS)]
            for place, name in enumerate(batches):
                shards[keys.shard_of(name)].append(place)
        ticket = Ticket.of(len(batches))
        for shard, places in enumerate(shards):
            self._partitions[shard].add(Share(batches, places, ticket), _ROUND, _FEWEST_IN_BULK)
            if places:
                self._wake(self._partitions[shard])
        await ticket.done
        return ticket.answers

    def observed(self, stream: Stream, sent: Sent) -> Step:
        return observed(stream, sent, self.windows.schedule, self.bars.of)

    def _wake(self, partition: Partition) -> None:
        jobs_at_once = 2 if len(partition.waiting) >= _OVERLAP else 1
        while len(partition.runners) < max(jobs_at_once, min(len(partition.shares), _BULK_AT_ONCE)):
            partition.runners.append(asyncio.create_task(self._run(partition)))

    async def _run(self, partition: Partition) -> None:
        work: Work = {}
        try:
            while True:
                share = (
                    partition.shares.popleft() if partition.shares and len(work) < _ROUND else None
                )
                work |= partition.take(max(_ROUND - len(work), 0))
                if not (taken := [*work, *(share.names if share else ())]):
                    return
                try:
                    if not await self._round(work, share):
                        await asyncio.sleep(_BUSY_SECONDS)
                except Exception as error:
                    # What became of the commit is unknown. With Redis away, those still waiting
                    # would only wait to fail the same way.
                    work |= share.keep_only([]) if share else {}
                    self._fail(work, error)
                    if type(error) is UnavailableError:
                        self._fail(partition.everything(), error)
                partition.busy.difference_update(filterfalse(work.__contains__, taken))
        finally:
            partition.runners = [r for r in partition.runners if r is not asyncio.current_task()]

    async def _round(self, work: Work, share: Share | None) -> bool:
        """Try each stream's jobs once, and remove from `work` those that are finished.

        Those of the share's streams that cannot be written in bulk join `work`.
        """
        if not self.windows.known:
            await self.bars.refresh()
            await self.annotations.refresh()
            await self.windows.refresh()
        in_bulk = bulk.NOTHING
        if share:
            in_bulk = bulk.observed(share.batches, share.places, self._cache, self.windows.schedule)
            work |= share.keep_only(in_bulk.places)
        size, ready, requests = len(work), list[tuple[str, Snapshot, Loaded | None]](), []
        for name, entries in work.items():
            snapshot, contested = self._cache.get(name), name in self._contested
            chunks = entries[0].job.chunks if len(entries) == 1 else _most_chunks(entries)
            if snapshot and not (contested or chunks):
                ready.append((name, snapshot, None))
            else:
                receipts = list({each.job.receipt.key for each in entries if each.job.receipt})
                requests.append(
                    LoadRequest(
                        name, snapshot.stream if snapshot else None, chunks, contested, receipts
                    )
                )
        if requests:
            for request, found in zip(
                requests, await loads.load(self._connection, requests), strict=True
            ):
                if isinstance(found, Exception):
                    self._answer(request.name, work, [found] * len(work[request.name]))
                elif found:
                    ready.append((request.name, found.snapshot, found))

        # Deletions go first and apart, since a full Redis takes them and nothing else.
        deletions, others = list[Change](), list[Change]()
        events = 0
        for name, snapshot, loaded in ready:
            if events >= MOST_EVENTS:  # the others stay for the next round
                break
            change = _fold(
                name, snapshot, work[name], loaded, self.observed, self.annotations.index
            )
            events += change.events
            if change.steps:
                (others if change.steps[-1].stream else deletions).append(change)
            elif loaded:
                if (
                    snapshot.stream
                ):  # its token may be a reservation, which only a commit ends early
                    self._cache.keep(name, snapshot)
                self._answer(name, work, change.answers)
            else:  # an answer from the cache alone might be out of date
                self._cache.drop(name)
        if deletions:
            await self._commit(deletions, work, None, bulk.NOTHING)
        if others or in_bulk.places:
            await self._commit(others, work, share, in_bulk)
        return bool(ready or in_bulk.places) or len(work) < size

    async def _commit(
        self, changes: list[Change], work: Work, share: Share | None, in_bulk: Bulk
    ) -> None:
        token, names = loads.new_token(), share.names if share else []
        shard = keys.shard_of(changes[0].name if changes else names[0])
        refused = await commits.commit(
            self._connection, shard, changes, in_bulk, token, self._policy
        )
        if share:
            kept = [p for i, p in enumerate(in_bulk.places, len(changes)) if i not in refused]
            work |= (again := share.keep_only(kept))
            self._contested.update(again)
            for name, place, after, records in zip(
                names, in_bulk.places, in_bulk.after(token), in_bulk.records, strict=True
            ):
                if name not in again:
                    self._cache.keep(name, after)
                    share.ticket.answers[place] = Intake(
                        len(records) // RECORD_SIZE, 0, 0, 0, 0, []
                    )
            share.places = []
            share.ticket.answered(len(kept))
        for position, change in enumerate(changes):
            if position in refused:
                self._contested.add(change.name)
                continue
            if stream := change.steps[-1].stream:
                self._cache.keep(change.name, Snapshot(token, stream, change.before.places))
            else:
                self._cache.drop(change.name)
            for wake in self.on_event if change.events else ():
                wake()
            for wake in self.on_fit_due if change.fit_due else ():
                wake()
            self._answer(change.name, work, change.answers)

    def _answer(self, name: str, work: Work, answers: list[Any]) -> None:
        """Answer a stream's first jobs. Any that remain have their turn in the next round."""
        self._contested.discard(name)
        entries = work.pop(name)
        if len(answers) < len(entries):
            work[name] = entries[len(answers) :]
        for i, answer in enumerate(answers):
            ticket = entries[i].ticket
            ticket.answers[entries[i].slot] = answer
            ticket.answered(1)

    def _fail(self, work: Work, error: Exception) -> None:
        for name in list(work):
            self._cache.drop(name)
            self._answer(name, work, [error] * len(work[name]))


def _most_chunks(entries: list[Entry]) -> int:
    counts = [entry.job.chunks for entry in entries]
    return -1 if -1 in counts else max(counts)


def _fold(
    name: str,
    snapshot: Snapshot,
    entries: list[Entry],
    loaded: Loaded | None,
    observe: Callable[[Stream, Sent], Step],
    annotations: Index,
) -> Change:
    """Run a stream's jobs in order, as far as one commit can take them."""
    change, stream = Change(name, snapshot, [], []), snapshot.stream
    answered, history = (loaded.answers, loaded.history) if loaded else ({}, None)
    for entry in entries:
        job = entry.job
        if job.chunks and change.steps:  # the history that was loaded is now behind
            break
        if job.receipt and job.receipt.key in answered:
            fingerprint, answer = answered[job.receipt.key]
            change.answers.append(
                answer if fingerprint == job.receipt.fingerprint else key_reused()
            )
            continue
        try:
            if callable(job.work):
                step = job.work(stream, history)
            elif stream:
                step = observe(stream, job.work)
            else:
                change.answers.append(None)
                continue
        except Exception as error:  # the job's own caller raises it
            change.answers.append(error)
            continue
        if step.events:
            annotate(step, annotations)
        change.steps.append(step)
        change.answers.append(step.answer)
        change.housekeeping |= job.housekeeping
        if job.receipt:
            change.receipts += ((job.receipt, step.answer),)
            answered = answered | {job.receipt.key: (job.receipt.fingerprint, step.answer)}
        change.events += len(step.events)
        if (stream := step.stream) is None or change.events >= MOST_EVENTS:
            break
    return change
