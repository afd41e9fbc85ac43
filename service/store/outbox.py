"""Events on their way to one sink. An event leaves only when it is taken, or for the failed list."""

import heapq
import json
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from calibration.online import Json
from service.store import batch, keys
from service.store.connection import Connection, Script
from service.store.queues import Queue

_NEXT = Script("next_event", "allow-oom")
_RETRY = Script("retry_event", "allow-oom")
_STRETCH = 500


class Pending(NamedTuple):
    """A stream's first undelivered event, how often it has failed, and when the stream's trouble began."""

    stream: str
    entry: bytes
    failures: int
    failing_since: float | None

    @property
    def event(self) -> Json:
        event: Json = json.loads(self.entry.split(b"\0")[2])
        return event

    @property
    def time(self) -> float:
        return datetime.fromisoformat(self.event["timestamp"]).timestamp()


class Failure(NamedTuple):
    position: str
    event: Json
    error: str


def event_id(event: Json) -> str:
    """The same on every attempt and for every sink."""
    return f"{event['data']['id']}-{event['type'].removeprefix('alarm.')}"


def discarded_field(sink: str) -> str:
    """The total that counts the events dropped from a sink's full failed list."""
    return f"discarded|{sink}"


@dataclass(frozen=True)
class Outbox:
    connection: Connection
    sink: str
    failed_kept: int  # in each shard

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
            keys.failed_order(shard, self.sink),
            keys.totals(shard),
        )
        finished, counter = done.entry if done else "", discarded_field(self.sink)
        found = await self.connection.run(
            _NEXT, places, stream, finished, error, self.failed_kept, counter
        )
        if not found:
            return None
        failures, since = json.loads(found[1]) if found[1] else (0, None)
        pending = Pending(stream, found[0], failures, since)
        if done and since and pending.time < min(done.time, since):
            # It is older than the event before it, as after an import, so has not waited that long.
            await self.connection.command("HDEL", keys.attempts(shard, self.sink), stream)
            return pending._replace(failing_since=None)
        return pending

    async def retry(self, pending: Pending, now: float, at: float) -> None:
        shard = keys.shard_of(pending.stream)
        places = keys.attempts(shard, self.sink), keys.queue(shard, self.queue.name)
        await self.connection.run(_RETRY, places, pending.stream, now, at)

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

        def requeue(shard: int, entry: bytes) -> list[batch.Command]:
            name, waiting = entry.partition(b"\0")[0], entry.rpartition(b"\0")[0]
            return [
                (shard, "ZADD", keys.outbox(shard, self.sink), 0, waiting),
                (shard, "ZADD", keys.queue(shard, self.queue.name), "NX", 0, name),
                (shard, "HDEL", keys.attempts(shard, self.sink), name),  # so it ages from now
            ]

        return await self._remove_failed(only, requeue)

    async def delete_failed(self, only: str | None) -> int:
        """Forget failed events, or just the one with this id. Returns how many."""
        return await self._remove_failed(only, lambda *_: [])

    async def _remove_failed(
        self, only: str | None, also: Callable[[int, bytes], list[batch.Command]]
    ) -> int:
        count = 0
        async for shard, failed in self._failed():
            chosen = [e for e in failed if only in (None, event_id(json.loads(e.split(b"\0")[2])))]
            if chosen:
                commands = [command for entry in chosen for command in also(shard, entry)]
                commands += [
                    (shard, "ZREM", keys.failed(shard, self.sink), *chosen),
                    (
                        shard,
                        "UNLINK",
                        keys.failed_order(shard, self.sink),
                    ),  # made again when needed
                ]
                await batch.run(self.connection, commands, writing=True)
                count += len(chosen)
        return count

    async def _failed(self) -> AsyncIterator[tuple[int, list[bytes]]]:
        for shard in range(keys.SHARDS):
            key, start = keys.failed(shard, self.sink), b"-"
            while found := await self.connection.command(
                "ZRANGEBYLEX", key, start, "+", "LIMIT", 0, _STRETCH
            ):
                yield shard, found
                start = b"(" + found[-1].rpartition(b"\0")[0] + b"\1"
