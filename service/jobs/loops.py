"""Background loops that outlast any failure of Redis or of one piece of work."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from service.errors import UnavailableError
from service.store.queues import Queue

log = logging.getLogger(__name__)

POLL_SECONDS = 0.25
_DRAIN_SECONDS = 3.0


async def attempt(work: Awaitable[object]) -> None:
    """Do work that will come round again if it fails."""
    try:
        await work
    except UnavailableError as error:
        log.debug("Put off: %s", error)
    except Exception:
        log.exception("Background work failed, and will be tried again.")


async def cancel(*tasks: asyncio.Task[None] | None) -> None:
    """Stop these tasks, and wait until they have ended."""
    running = list(filter(None, tasks))
    for task in running:
        task.cancel()
    await asyncio.gather(*running, return_exceptions=True)


async def every(seconds: float, work: Callable[[], Awaitable[object]]) -> None:
    while True:
        await attempt(work())
        await asyncio.sleep(seconds)


async def known_to_all() -> None:
    """Wait until every worker has had time to poll for a change."""
    await asyncio.sleep(2 * POLL_SECONDS)


async def serve(
    queue: Queue,
    work: Callable[[str], Awaitable[None]],
    at_once: int,
    wake: asyncio.Event,
    drain_seconds: float = _DRAIN_SECONDS,
) -> None:
    """Work on a queue's streams as they come due. Setting `wake` makes it look straight away."""
    running: dict[str, asyncio.Task[None]] = {}

    async def one(name: str) -> None:
        try:
            await attempt(work(name))
        finally:
            del running[name]
            wake.set()

    async def claim() -> None:
        if room := at_once - len(running):
            for name in await queue.claim(room):
                if name not in running:
                    running[name] = asyncio.create_task(one(name))

    try:
        while True:
            wake.clear()
            await attempt(claim())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await wake.wait()
    finally:
        if running:  # let work under way finish, so that it is not done twice
            await asyncio.wait(running.values(), timeout=drain_seconds)
        for task in list(running.values()):
            task.cancel()
