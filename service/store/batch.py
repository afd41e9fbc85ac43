"""Plain commands on shards' keys, sent a partition at a time."""

import asyncio
from collections.abc import Sequence
from typing import Any

import msgpack

from service.store.connection import Connection, Script

_READ, _WRITE = Script("batch", "no-writes"), Script("batch", "allow-oom")

# A shard, a command's name, its key, and its other arguments.
Command = tuple[Any, ...]


class Keys(dict[str, int]):
    """The keys of one script call. Looking one up declares it, and gives its position from 1.

    They come `after` any that the call declares by itself.
    """

    def __init__(self, after: int = 0) -> None:
        self._first = after + 1

    def __missing__(self, key: str) -> int:
        self[key] = position = self._first + len(self)
        return position


def pack(value: Any) -> bytes:
    """MessagePack in the older dialect that Redis's Lua reads."""
    packed: bytes = msgpack.packb(value, use_bin_type=False)
    return packed


async def run(
    connection: Connection, commands: Sequence[Command], writing: bool = False
) -> list[Any]:
    """The commands' replies. Those on one shard run as one, in order."""
    replies: list[Any] = [None] * len(commands)

    async def send(positions: list[int]) -> None:
        keys = Keys()
        chosen = (commands[position] for position in positions)
        packed = pack([(name, keys[key], *rest) for _, name, key, *rest in chosen])
        found = await connection.run(_WRITE if writing else _READ, list(keys), packed)
        for position, reply in zip(positions, found, strict=True):
            replies[position] = reply

    await asyncio.gather(*map(send, await connection.by_partition([c[0] for c in commands])))
    return replies
