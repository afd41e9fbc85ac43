"""Events on their way to one sink. An event leaves only when it is taken, or for the failed list."""

import heapq
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import NamedTuple

from service.monitor.stream import Json
from service.store import batch, keys
from service.store.connection import Connection, Script
from service.store.queues import Queue

_NEXT = Script("next_event", "allow-oom")
_STRETCH = 500


class Pending(NamedTuple):
    """A stream's first undelivered event, how often it has failed, and since when."""

    stream: str
    entry: bytes
    failures: int
    failing_since: float | None

    @property
    def event(self) -> Json:
        event: Json = json.loads(self.entry.split(b"\0")[2])
        return event


class Failure(NamedTuple):
    position: str
    event: Json
    error: str


def event_id(event: Json) -> str:
    """The same on every attempt and for every sink."""
    return f"{event['data']['id']}-{event['type'].removeprefix('alarm.')}"


@dataclass(frozen=True)
class Outbox:
    connection: Connection
    sink: str

    @property
    def queue(self) -> Queue:
        """The streams that have events waiting."""
        return Queue(self.connection, f"sink:{self.sink}")

    async def next(
        self, stream: str, done: Pending | None = None, error: str = ""
    ) -> Pending | None:
        """The stream's next event, after finishing `done`: delivered, or given up with `error`."""
        shard = keys.shard_of(stream)
        places = (
            keys.outbox(shard, self.sink),
            keys.queue(shard, self.queue.name),
            keys.attempts(shard, self.sink),
            keys.failed(shard, self.sink),
        )
        found = await self.connection.run(_NEXT, places, stream, done.entry if done else "", error)
        if not found:
            return None
        failures, since = json.loads(found[1]) if found[1] else (0, None)
        return Pending(stream, found[0], failures, since)

    async def retry(self, pending: Pending, now: float, at: float) -> None:
        shard = keys.shard_of(pending.stream)
        tried = [pending.failures + 1, pending.failing_since or now]
        commands = [
            (shard, "HSET", keys.attempts(shard, self.sink), pending.stream, json.dumps(tried)),
            (shard, "ZADD", keys.queue(shard, self.queue.name), "XX", repr(at), pending.stream),
        ]
        await batch.run(self.connection, commands, writing=True)

    async def failures(self, after: str, limit: int) -> list[Failure]:
        """Events that were given up on, by stream and in order."""
        start = b"(" + after.encode() + b"\1" if after else b"-"
        commands = [
            (shard, "ZRANGE", keys.failed(shard, self.sink), start, "+", "BYLEX", "LIMIT", 0, limit)
            for shard in range(keys.SHARDS)
        ]
        entries = list(heapq.merge(*await batch.run(self.connection, commands)))[:limit]
        parts = (entry.decode().split("\0") for entry in entries)
        return [
            Failure(f"{name}\0{n}", json.loads(event), error) for name, n, event, error in parts
        ]

    async def resend(self, only: str | None) -> int:
        """Put failed events, or just the one with this id, back in the outbox. Returns how many."""
        count = 0
        async for shard, failed in self._failed():
            commands = []
            for entry in failed:
                name, _, event, _ = entry.split(b"\0")
                if only in (None, event_id(json.loads(event))):
                    count, waiting = count + 1, entry.rpartition(b"\0")[0]
                    commands += [
                        (shard, "ZREM", keys.failed(shard, self.sink), entry),
                        (shard, "ZADD", keys.outbox(shard, self.sink), 0, waiting),
                        (shard, "ZADD", keys.queue(shard, self.queue.name), "NX", 0, name),
                    ]
            await batch.run(self.connection, commands, writing=True)
        return count

    async def _failed(self) -> AsyncIterator[tuple[int, list[bytes]]]:
        for shard in range(keys.SHARDS):
            key, start = keys.failed(shard, self.sink), b"-"
            while found := await self.connection.command(
                "ZRANGEBYLEX", key, start, "+", "LIMIT", 0, _STRETCH
            ):
                yield shard, found
                start = b"(" + found[-1].rpartition(b"\0")[0] + b"\1"
