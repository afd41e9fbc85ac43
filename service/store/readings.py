"""The last readings of cumulative series. Redis holds them, so that any worker can take the next."""

import asyncio
import hashlib
import struct
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from operator import add
from typing import NamedTuple

import msgpack

from service.store import keys
from service.store.batch import pack
from service.store.connection import Connection, Script

_READINGS = Script("readings")
_TIME = struct.Struct(">d")
# Series in one script, so that Redis is not held up.
_AT_ONCE = 1000
# A reading from further ahead than this gives way to one that is not.
_AHEAD_SECONDS = 600


class Place(NamedTuple):
    shard: int
    digest: bytes

    @classmethod
    def of(cls, series: str) -> "Place":
        digest = hashlib.blake2b(series.encode(), digest_size=12).digest()
        return cls(digest[0] % keys.SHARDS, digest)


async def exchange(
    connection: Connection, offers: Sequence[tuple[Place, float, float, bytes]], seconds: int
) -> list[bytes]:
    """Each offer is a series, the times of its first and last readings in a request, and that last one.

    Keeps those for at least so many seconds, and gives the reading before each first, or nothing.
    Offering the same again gives the same.
    """
    found = [b""] * len(offers)

    async def send(positions: list[int]) -> None:
        for start in range(0, len(positions), _AT_ONCE):
            shards = defaultdict(list)
            for i in positions[start : start + _AT_ONCE]:
                shards[offers[i][0].shard].append(i)
            offered = []
            for own in shards.values():
                places, firsts, lasts, readings = zip(*map(offers.__getitem__, own), strict=True)
                stamped = list(map(add, map(_TIME.pack, lasts), readings))
                offered.append(([place.digest for place in places], firsts, stamped))
            hashes = [keys.readings(shard, turn) for shard in shards for turn in (0, 1)]
            reply = await connection.run(
                _READINGS, hashes, pack(offered), seconds, time.time() + _AHEAD_SECONDS
            )
            part = chain.from_iterable(shards.values())
            for i, reading in zip(part, msgpack.unpackb(reply, raw=True), strict=True):
                found[i] = reading[_TIME.size :]

    await asyncio.gather(*map(send, await connection.by_partition([o[0].shard for o in offers])))
    return found
