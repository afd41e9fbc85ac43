"""The last readings of cumulative series. Redis holds them, so that any worker can take the next."""

import asyncio
import hashlib
import struct
import time
from collections.abc import Sequence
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
    key: bytes

    @classmethod
    def of(cls, series: str) -> "Place":
        digest = hashlib.blake2b(series.encode(), digest_size=12).hexdigest()
        shard = keys.shard_of(digest)
        return cls(shard, keys.reading(shard, digest).encode())


async def exchange(
    connection: Connection, offers: Sequence[tuple[Place, float, float, bytes]], seconds: int
) -> list[bytes]:
    """Each offer is a series, the times of its first and last readings in a request, and that last one.

    Keeps those for so many seconds, and gives the reading before each first, or nothing. Offering the
    same again gives the same.
    """
    found = [b""] * len(offers)

    async def send(positions: list[int]) -> None:
        for start in range(0, len(positions), _AT_ONCE):
            part = positions[start : start + _AT_ONCE]
            chosen = [offers[i] for i in part]
            reply = await connection.run(
                _READINGS,
                [each[0].key for each in chosen],
                pack([each[1] for each in chosen]),
                pack([_TIME.pack(last) + reading for _, _, last, reading in chosen]),
                seconds,
                time.time() + _AHEAD_SECONDS,
            )
            for i, reading in zip(part, msgpack.unpackb(reply, raw=True), strict=True):
                found[i] = reading[_TIME.size :]

    await asyncio.gather(*map(send, await connection.by_partition([o[0].shard for o in offers])))
    return found
