"""Which of a pair of Prometheus servers is heard. Redis decides, so that all workers agree."""

import asyncio
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from service.store import keys
from service.store.batch import pack
from service.store.connection import Connection, Script

STANDBY, ELECTED, TOOK_OVER = range(3)
_ELECT = Script("elect")
_LONGEST_WAIT_SECONDS, _KEPT_SECONDS = 600, 3600
# Elections in one script, so that Redis is not held up.
_AT_ONCE = 1000


class Candidate(NamedTuple):
    shard: int
    key: str
    replica: str

    @classmethod
    def of(cls, subject: str, replica: str) -> "Candidate":
        """A replica that sends the `subject`, which names what only it and its twin send."""
        digest = hashlib.blake2b(subject.encode(), digest_size=12).hexdigest()
        shard = keys.shard_of(digest)
        return cls(shard, keys.election(shard, digest), replica)


@dataclass(frozen=True)
class Elections:
    connection: Connection
    silence_seconds: float = 30.0

    async def heard(self, candidates: Sequence[Candidate]) -> dict[Candidate, int]:
        """Note that these have been heard, and give each one's standing."""
        times = [
            int(1000 * s) for s in (self.silence_seconds, _LONGEST_WAIT_SECONDS, _KEPT_SECONDS)
        ]
        standings: dict[Candidate, int] = {}

        async def ask(positions: list[int]) -> None:
            for start in range(0, len(positions), _AT_ONCE):
                chosen = [candidates[i] for i in positions[start : start + _AT_ONCE]]
                _, places, replicas = zip(*chosen, strict=True)
                replies = await self.connection.run(_ELECT, places, pack(replicas), *times)
                standings.update(zip(chosen, replies, strict=True))

        partitions = await self.connection.by_partition([each.shard for each in candidates])
        await asyncio.gather(*map(ask, partitions))
        return standings
