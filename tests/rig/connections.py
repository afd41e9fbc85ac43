"""Work done on the store directly, as another worker would do it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import httpx

from service.config import Sink
from service.delivery.alertmanager import KIND
from service.delivery.notifier import Notifier
from service.store.breaker import Breaker
from service.store.connection import Connection
from service.store.outbox import Outbox
from service.store.reader import Reader

T = TypeVar("T")


def connected(url: str, work: Callable[[Connection], Awaitable[T]]) -> T:
    """The result of some work on a connection of its own."""

    async def run() -> T:
        connection = Connection(url)
        try:
            return await work(connection)
        finally:
            await connection.close()

    return asyncio.run(run())


def remind(url: str, sink: Sink) -> None:
    """Send a sink one round of Alertmanager's reminders. They pass no outbox, so its limits are idle."""

    async def work(connection: Connection) -> None:
        assert KIND.reminder
        outbox, breaker = Outbox(connection, sink.name, 1), Breaker(connection, sink.name, sink.url)
        async with httpx.AsyncClient(trust_env=False) as client:
            notifier = Notifier(sink, KIND, outbox, breaker, client, "", 60)
            await notifier.remind(KIND.reminder, Reader(connection))

    connected(url, work)
