"""Each query's loop. Every worker runs one, and a lease in Redis says whose turn it is.

A query is taught its past up to one step, and then polled from the next. Its record moves on only after
a step's values are committed, so whatever an outage interrupts is asked for again.
"""

import asyncio
import contextlib
import logging
import math
import time
import zlib
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

from msgspec import structs

from service.config import Query, Source
from service.errors import UnavailableError
from service.intake import results
from service.jobs import loops
from service.jobs.queries import feeding, teaching
from service.jobs.queries.asking import Client, Page, QueryError
from service.jobs.worker import Worker
from service.store.queries import LeaseLostError, Problem, Progress, Record, Task

log = logging.getLogger(__name__)

# Queries are spread over this much of a step, and this many seconds at most, to spare their source.
_SPREAD, _SPREAD_SECONDS = 1 / 6, 10.0
# The worker that polled last has the streams in its cache, so the others come this much later.
_GRACE_SECONDS = 2.0
# The longest waits before looking again: after a failure, and while another worker is at work.
_RETRY_SECONDS, _LOOK_SECONDS = 30.0, 5.0
# A past that fails so often, from a source that answers, no longer keeps the present from being polled.
_TRIES_FIRST, _LONGEST_RETRY = 3, 3600.0
_EMPTY = Problem("empty", "The query gives no series. Check its metric, labels and range.")


class Queries:
    """A worker's queries, each of which can be started and stopped by itself."""

    def __init__(self, worker: Worker) -> None:
        self.worker, self.client = worker, Client(worker.config.limits.query_series)
        # One past is read from a source at a time, and one stream is learnt.
        self.reading, self.learning = defaultdict[str, asyncio.Lock](asyncio.Lock), asyncio.Lock()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._asked: dict[str, tuple[Query, Source]] = {}

    async def follow(self) -> None:
        """Run the queries that are configured now. Those that have not changed are not disturbed."""
        config = self.worker.config
        self.client.most_series = config.limits.query_series
        asked = {query.name: (query, config.source_of(query)) for query in config.queries}
        outdated = [name for name in self._tasks if asked.get(name) != self._asked[name]]
        await loops.cancel(*map(self._tasks.pop, outdated))
        self._asked = asked
        for name, (query, source) in asked.items():
            if name not in self._tasks:
                self._tasks[name] = asyncio.create_task(_Loop(self, query, source).run())

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self.follow()
        try:
            yield
        finally:
            await loops.cancel(*self._tasks.values())
            await self.client.close()


class _Loop:
    def __init__(self, queries: Queries, query: Query, source: Source) -> None:
        self._queries, self._worker = queries, queries.worker
        self._query, self._source, self._step = query, source, query.step_seconds
        self._record = Record(self._worker.connection, query.name, query.fingerprint)
        spread = min(_SPREAD * self._step, _SPREAD_SECONDS)
        self._lag = query.delay_seconds + spread * zlib.crc32(query.name.encode()) / 2**32
        self._untaught, self._wake = asyncio.Event(), asyncio.Event()
        self._begun, self._failures = False, 0
        self._poll_at = self._teach_at = 0.0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_teaching())
            while True:
                self._wake.clear()
                self._poll_at = time.time() + min(self._step, _LOOK_SECONDS)
                await loops.attempt(self._look())
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(max(self._poll_at - time.time(), 0) + 0.002):
                        await self._wake.wait()

    def _newest(self) -> int:
        """The last step that is far enough in the past."""
        return math.floor((time.time() - self._lag) / self._step)

    def _due(self, progress: Progress) -> float:
        assert progress.step is not None
        return max((progress.step + 1) * self._step + self._lag, progress.retry_at)

    async def _look(self) -> None:
        progress, ours = await self._record.read()
        if not (self._begun and progress.fingerprint):
            await self._record.begin()
            self._begun, (progress, ours) = True, await self._record.read()
        if progress.fingerprint != self._query.fingerprint:
            return  # a service that started later has another expression
        if not progress.taught:
            self._untaught.set()
        if progress.step is None:
            return
        due = self._due(progress) + (0 if ours else min(_GRACE_SECONDS, self._step / 2))
        if time.time() < due:
            self._poll_at = due
            return
        async with self._record.holding("poll") as held:
            if held and held.step is not None and time.time() >= self._due(held):
                self._poll_at = self._due(await self._poll(held))

    async def _poll(self, progress: Progress) -> Progress:
        """Take every step since the last, as far back as `since`."""
        assert progress.step is not None
        newest = self._newest()
        if await self._expired(progress, (newest - progress.step) * self._step):
            await self._record.save("poll", step=None, taught=False)
            raise LeaseLostError(f"Query {self._query.name} is to be taught again.")
        steps = max(progress.step + 1, newest - self._query.past_steps), newest

        async def slow(problem: Problem) -> None:
            nonlocal progress
            progress = await self._saved("poll", progress, problem=problem)

        try:
            async for page in self._queries.client.pages(self._source, self._query, steps, slow):
                progress = await self._saved("poll", progress, **await self._take(page, progress))
        except QueryError as error:
            retry_at = time.time() + max(error.wait, min(self._step, _RETRY_SECONDS))
            return await self._saved("poll", progress, problem=error.problem, retry_at=retry_at)
        except LeaseLostError:
            raise
        except UnavailableError as error:  # if Redis is away, saving this fails too
            await self._saved("poll", progress, problem=Problem("not_taken", str(error)))
            raise
        return progress

    async def _expired(self, progress: Progress, gap: float) -> bool:
        """Whether it has not been polled for so long that all its streams have been deleted."""
        if gap <= self._worker.policy.lifetimes.expire:
            return False
        return not await self._worker.reader.summaries(list(progress.present))

    async def _take(self, page: Page, progress: Progress) -> dict[str, Any]:
        """Commit a page's values. Gives what changes in the record."""
        if page.problem:
            return {"step": page.last, "skipped": progress.skipped + 1, "problem": page.problem}
        query = self._query
        found, faults = results.of(query.name, page.counts, page.totals, query.across)
        refusals = await feeding.feed(self._worker, query, found)
        present = sorted(key for key, r in found.items() if r.last > (page.last - 0.5) * self._step)
        await feeding.end(self._worker, {*progress.present, *found} - {*present})
        problem = None if present else _EMPTY
        if reasons := refusals or faults:
            more = f" So it is with {len(reasons) - 1:,} more." * (len(reasons) > 1)
            problem = Problem("not_taken" if refusals else "bad_series", reasons[0] + more)
        return {
            "step": page.last,
            "present": tuple(present),
            "series": len(page.totals or page.counts),
            "seconds": round(page.seconds, 3),
            "problem": problem,
        }

    async def _saved(self, task: Task, progress: Progress, **fields: Any) -> Progress:
        changed = {name: new for name, new in fields.items() if new != getattr(progress, name)}
        if changed:
            await self._record.save(task, **changed)
        for field in changed.keys() & {"problem", "past_problem"}:
            before, now = getattr(progress, field), changed[field]
            if now is None:
                log.info("Query %s no longer has the problem %s.", self._query.name, before.code)
            elif before is None or before.code != now.code:
                log.warning("Query %s: %s: %r", self._query.name, now.code, now.message)
        return structs.replace(progress, **changed)

    async def _keep_teaching(self) -> None:
        while True:
            await self._untaught.wait()
            await loops.attempt(self._teach())
            await asyncio.sleep(max(self._teach_at - time.time(), 0))
            self._untaught.clear()

    async def _teach(self) -> None:
        async with self._queries.reading[self._source.name], self._record.holding("teach") as held:
            if held is None or held.taught:
                return
            progress = held
            if progress.outdated:
                async with self._record.holding("poll") as alone:  # or the old poll might go on
                    if alone is None:
                        return
                    await feeding.delete(self._worker, self._query)
                progress = await self._saved("teach", progress, outdated=False)

            async def slow(problem: Problem) -> None:
                nonlocal progress
                progress = await self._saved("teach", progress, past_problem=problem)

            client, last = self._queries.client, self._newest()
            last = last if progress.step is None else progress.step
            try:
                found = await teaching.read(client, self._source, self._query, last, slow)
            except QueryError as error:
                await self._not_taught(progress, error, last)
                return
            names = await teaching.teach(
                self._worker, self._queries.learning, self._query, found, last
            )
            start = {"step": last, "present": tuple(names)} if progress.step is None else {}
            await self._saved("teach", progress, taught=True, past_problem=None, **start)
            log.info("Query %s has read the past of %d streams.", self._query.name, len(names))
        self._wake.set()

    async def _not_taught(self, progress: Progress, error: QueryError, last: int) -> None:
        self._failures += error.problem.code in ("partial", "slow", "busy")
        waiting = progress.step is None and self._failures < _TRIES_FIRST
        start = {} if waiting or progress.step is not None else {"step": last - 1}
        wait = min(self._step, _RETRY_SECONDS) * 2 ** (0 if waiting else min(self._failures, 16))
        self._teach_at = time.time() + max(error.wait, min(wait, _LONGEST_RETRY))
        await self._saved("teach", progress, past_problem=error.problem, **start)
