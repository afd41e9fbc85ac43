"""The loops that take each sink its events and its reminders."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine
from typing import Any

import httpx

from calibration.terms.quantities import seconds
from service.config import Config, Sink
from service.delivery.kinds import KINDS
from service.delivery.notifier import Notifier
from service.delivery.post import DEADLINE_SECONDS, Reminder, trust
from service.errors import UnavailableError
from service.jobs import loops
from service.store.breaker import Breaker
from service.store.connection import Connection
from service.store.outbox import Outbox
from service.store.reader import Reader
from service.store.totals import Totals
from service.store.writer import Writer

log = logging.getLogger(__name__)

# A sink that is removed is still sent its backlog for this long. Every worker has heard of its removal
# after the first of these waits, and adds nothing to that.
_LAST_SECONDS, _LOOK_SECONDS = 30.0, 2.0


class Deliveries:
    """A worker's sinks. A backlog is kept in Redis under its sink's name, so no change loses an event."""

    def __init__(self, connection: Connection, writer: Writer) -> None:
        self._connection, self._writer = connection, writer
        self._running: dict[str, tuple[object, asyncio.Task[None]]] = {}
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def follow(self, config: Config) -> None:
        """Deliver to the sinks that are configured now. Those that have not changed are not disturbed."""
        old, self._running = self._running, {}
        for sink in config.all_sinks:
            terms = sink, config.address, config.limits.give_up, config.limits.failed_kept
            before, task = old.pop(sink.name, (None, self._leaving.pop(sink.name, None)))
            if task is None or before != terms or sink.ca_file:  # that file may have changed
                if task:
                    task.cancel()  # it finishes the requests that are under way
                task = self._spawn(self._deliver(sink, config))
            self._running[sink.name] = terms, task
        for name, (_, task) in old.items():
            self._leaving[name] = self._spawn(self._retire(name, task))

    async def close(self) -> None:
        await loops.cancel(*self._tasks)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _deliver(self, sink: Sink, config: Config) -> None:
        async def run() -> None:
            async with contextlib.AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
                for work in await _start(sink, config, self._connection, self._writer, stack):
                    tasks.create_task(work)

        await loops.every(_LAST_SECONDS, run)  # it ends only if it could not start

    async def _retire(self, name: str, task: asyncio.Task[None]) -> None:
        try:
            for _ in range(int(_LAST_SECONDS / _LOOK_SECONDS)):
                await asyncio.sleep(_LOOK_SECONDS)
                with contextlib.suppress(UnavailableError):
                    if not (await Totals(self._connection).backlogs([name]))[name].waiting:
                        return
            log.warning("Events wait for sink %s, which is removed. Give a sink that name.", name)
        finally:
            task.cancel()


async def _start(
    sink: Sink,
    config: Config,
    connection: Connection,
    writer: Writer,
    stack: contextlib.AsyncExitStack,
) -> list[Coroutine[Any, Any, None]]:
    client = await stack.enter_async_context(httpx.AsyncClient(timeout=None, verify=trust(sink)))
    outbox = Outbox(connection, sink.name, config.limits.failed_kept)
    breaker, give_up = Breaker(connection, sink.name, sink.url), seconds(config.limits.give_up)
    kind, wake = KINDS[sink.type], asyncio.Event()
    notifier = Notifier(sink, kind, outbox, breaker, client, config.address, give_up)
    writer.on_event.append(wake.set)
    stack.callback(writer.on_event.remove, wake.set)

    async def remind(reminder: Reminder) -> None:
        if await Totals(connection).my_turn(sink.name, reminder.seconds):
            await notifier.remind(reminder, Reader(connection))

    work = [
        loops.serve(outbox.queue, notifier.deliver, kind.streams_at_once, wake, DEADLINE_SECONDS)
    ]
    if sink.url.lower().startswith("https:"):
        work.append(loops.attempt(notifier.check_tls()))
    if reminder := kind.reminder:
        work.append(loops.every(reminder.seconds / 3, lambda: remind(reminder)))
    return work
