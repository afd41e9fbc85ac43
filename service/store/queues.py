"""Queues of streams that need work. A claim is a lease, so work outlives the worker that took it."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass

from service.errors import UnavailableError
from service.store import batch, keys
from service.store.connection import Connection, Script

_CLAIM = Script("claim", "allow-oom")
_HURRY = Script("hurry")
LEASE_SECONDS = 5.0
_STRETCH = 500


@dataclass(frozen=True)
class Queue:
    connection: Connection
    name: str

    async def claim(self, most: int) -> list[str]:
        """Streams that are due. One part of a cluster being down does not hold up the others."""
        partitions = await self.connection.partitions()
        random.shuffle(partitions)
        names: list[str] = []
        failures = []
        for shards in partitions:
            queues, now = [keys.queue(shard, self.name) for shard in shards], time.time()
            try:
                found = await self.connection.run(
                    _CLAIM, queues, now, now + LEASE_SECONDS, most - len(names)
                )
                names += [name.decode() for name in found]
            except UnavailableError as error:
                failures.append(error)
            if len(names) == most or (failures and names):
                break
        if failures and not names:
            raise failures[0]
        return names

    async def remove(self, name: str) -> None:
        await self.connection.command("ZREM", keys.queue(keys.shard_of(name), self.name), name)

    async def put_off(self, name: str, until: float) -> None:
        key = keys.queue(keys.shard_of(name), self.name)
        await self.connection.command("ZADD", key, "XX", until, name)

    async def put_all_off(self, names: Iterable[str], until: float) -> None:
        shards = ((keys.shard_of(name), name) for name in names)
        moves = [(s, "ZADD", keys.queue(s, self.name), "XX", repr(until), n) for s, n in shards]
        await batch.run(self.connection, moves, writing=True)

    async def hurry(self, name: str, to: float) -> None:
        """Move a stream that waits to an earlier time. One that a worker has claimed stays."""
        key = keys.queue(keys.shard_of(name), self.name)
        await self.connection.run(_HURRY, [key], name, repr(time.time()), repr(to))

    async def bring_forward(self, due: float, to: float) -> None:
        """Move the streams that were put off until exactly `due` to an earlier time."""
        for shard in range(keys.SHARDS if to < due else 0):
            key = keys.queue(shard, self.name)
            while names := await self.connection.command(
                "ZRANGE", key, due, due, "BYSCORE", "LIMIT", 0, _STRETCH
            ):
                moves = [(shard, "ZADD", key, "XX", repr(to), name) for name in names]
                await batch.run(self.connection, moves, writing=True)

    @contextlib.asynccontextmanager
    async def holding(self, *names: str) -> AsyncIterator[None]:
        """Keep renewing claims while slow work goes on."""

        async def renew() -> None:
            while True:
                await asyncio.sleep(LEASE_SECONDS / 4)
                with contextlib.suppress(UnavailableError):
                    await self.put_all_off(names, time.time() + LEASE_SECONDS)

        renewing = asyncio.create_task(renew())
        try:
            yield
        finally:
            renewing.cancel()
