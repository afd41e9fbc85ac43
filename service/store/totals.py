"""Figures for the whole service, which are the same from every worker."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from service.store import batch, codec, keys
from service.store.connection import Connection, Script

_PROBE = Script("batch")
_SHARDS = range(keys.SHARDS)


class Backlog(NamedTuple):
    waiting: int
    failed: int


@dataclass(frozen=True)
class Totals:
    connection: Connection

    async def streams(self) -> int:
        return await self._sum([(shard, "ZCARD", keys.index(shard)) for shard in _SHARDS])

    async def statuses(self, groups: bool = False) -> dict[str, int]:
        return {
            status: await self._sum(
                [
                    (shard, "ZLEXCOUNT", keys.index(shard), f"[{code}", f"({end}")
                    for shard in _SHARDS
                ]
            )
            for status, (code, end) in zip(
                codec.STATUSES, pairwise(codec.codes(groups)), strict=True
            )
        }

    async def sharing(self, pool: str) -> int:
        commands = [(shard, "HGET", keys.totals(shard), f"pool:{pool}") for shard in _SHARDS]
        expected = int(await self.connection.command("HGET", keys.SHARING, pool) or 0)
        return max(expected, sum(int(n or 0) for n in await batch.run(self.connection, commands)))

    async def refits_waiting(self) -> int:
        return await self._sum([(shard, "ZCARD", keys.queue(shard, "refit")) for shard in _SHARDS])

    async def refit_wait(self) -> float:
        """Seconds for which the stream at the head of the refit queue has waited."""
        head = (0, 0, "WITHSCORES")
        commands = [(shard, "ZRANGE", keys.queue(shard, "refit"), *head) for shard in _SHARDS]
        found, now = await batch.run(self.connection, commands), time.time()
        return max([0.0] + [now - float(first[1]) for first in found if first])

    async def gone(self) -> int:
        return await self._sum([(shard, "ZCARD", keys.queue(shard, "gone")) for shard in _SHARDS])

    async def troubled(self) -> int:
        return await self._sum([(shard, "ZCARD", keys.troubled(shard)) for shard in _SHARDS])

    async def counts(self) -> Counter[str]:
        """The totals that commits keep, and the counters that workers add to."""
        commands = [(shard, "HGETALL", keys.totals(shard)) for shard in _SHARDS]
        found: Counter[str] = Counter()
        for fields in await batch.run(self.connection, commands):
            found.update(
                {k.decode(): int(v) for k, v in zip(fields[::2], fields[1::2], strict=True)}
            )
        counters = await self.connection.command("HGETALL", keys.COUNTERS)
        found.update({name.decode(): int(count) for name, count in counters.items()})
        return found

    async def backlogs(self, configured: Iterable[str]) -> dict[str, Backlog]:
        """By sink: those configured, and any other that still has events."""
        used = [name[5:] for name in await self.counts() if name.startswith("sink:")]
        found = {}
        for sink in (configured := list(configured)) + sorted(set(used) - set(configured)):
            waiting = await self._sum(
                [(shard, "ZCARD", keys.outbox(shard, sink)) for shard in _SHARDS]
            )
            failed = await self._sum(
                [(shard, "ZCARD", keys.failed(shard, sink)) for shard in _SHARDS]
            )
            if sink in configured or waiting or failed:
                found[sink] = Backlog(waiting, failed)
        return found

    async def add(self, counters: Mapping[str, int]) -> None:
        commands = [(0, "HINCRBY", keys.COUNTERS, name, count) for name, count in counters.items()]
        await batch.run(self.connection, commands, writing=True)

    async def check_writable(self) -> None:
        """Raise unless every shard would take a commit."""
        await self.connection.each(
            lambda shards: self.connection.run(_PROBE, [keys.totals(shards[0])], batch.pack([]))
        )

    async def my_turn(self, task: str, seconds: float) -> bool:
        """True for one worker in each period of this length."""
        key = keys.turn(task, int(time.time() / seconds))
        command = (0, "SET", key, 1, "NX", "EX", int(2 * seconds) + 1)
        return bool((await batch.run(self.connection, [command], writing=True))[0])

    async def _sum(self, commands: list[batch.Command]) -> int:
        return sum(await batch.run(self.connection, commands))
