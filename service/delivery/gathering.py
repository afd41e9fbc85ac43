"""Collecting the events that go to a chat together. The cost is that a lone alarm waits a second."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Iterable
from itertools import islice
from typing import TypeVar

from service.store.outbox import Outbox, Pending

T = TypeVar("T")

# A chat's message waits until no further stream has had an event for a while, but only so long.
_LULL_SECONDS, _LONGEST_GATHERING = 1.0, 10.0
_MOST_GATHERED, _CALLS_AT_ONCE = 1000, 8


async def gather(outbox: Outbox, stream: str, claims: contextlib.AsyncExitStack) -> list[Pending]:
    """The first events of a claimed stream, and of those that are due with it or soon after."""
    queue, names, found = outbox.queue, [stream], list[Pending]()
    end, claimed = time.monotonic() + _LONGEST_GATHERING, {stream}
    while names:
        await claims.enter_async_context(queue.holding(*names))
        found += filter(None, await in_batches(map(outbox.next, names)))
        if len(claimed) >= _MOST_GATHERED or time.monotonic() > end:
            break
        if any(time.time() - each.time < _LONGEST_GATHERING for each in found):  # no backlog
            await asyncio.sleep(_LULL_SECONDS if len(found) > 1 else _until_lull(found[0]))
        names = [n for n in await queue.claim(_MOST_GATHERED - len(claimed)) if n not in claimed]
        claimed.update(names)
    return found


def _until_lull(pending: Pending) -> float:
    return min(max(pending.time + _LULL_SECONDS - time.time(), 0.0), _LULL_SECONDS)


async def in_batches(calls: Iterable[Awaitable[T]]) -> list[T]:
    """The results of calls to the store, made a few at a time so that ingest keeps its connections."""
    results, rest = list[T](), iter(calls)
    while some := list(islice(rest, _CALLS_AT_ONCE)):
        results += await asyncio.gather(*some)
    return results
