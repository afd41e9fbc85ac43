"""The loops that take one sink its events and its reminders."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any

import httpx

from calibration.terms.quantities import seconds
from service.config import Config, Sink
from service.delivery.kinds import KINDS
from service.delivery.notifier import Notifier
from service.delivery.post import DEADLINE_SECONDS, Reminder, trust
from service.jobs import loops
from service.store.breaker import Breaker
from service.store.connection import Connection
from service.store.outbox import Outbox
from service.store.reader import Reader
from service.store.totals import Totals
from service.store.writer import Writer


async def start(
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
