"""Streams' settings, as an edit needs them."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from calibration.formats import FORMAT
from calibration.online import Profile, Settings
from service.pacing import paced
from service.store import batch, codec, keys
from service.store.connection import Connection, Script

_KEEP = Script("keep_settings")
_AT_ONCE = 100
# If a worker dies while streams move to a shared level, their number is forgotten after this long.
_EXPECTED_SECONDS = 3600


class Stored(NamedTuple):
    profile: Profile
    settings: bytes


async def of(connection: Connection, names: list[str]) -> AsyncIterator[Stored]:
    """Those of the streams that exist and can be read, at a pace that ingest does not feel."""
    for start in range(0, len(names), _AT_ONCE):
        places = ((keys.shard_of(name), name) for name in names[start : start + _AT_ONCE])
        commands = [
            (shard, "HMGET", keys.stream(shard, name), "format", "profile", "settings")
            for shard, name in places
        ]
        async for version, profile, settings in paced(await batch.run(connection, commands)):
            if version and version.isdigit() and int(version) <= FORMAT:
                yield Stored(codec.load_profile(version, profile), settings)


async def of_all(connection: Connection) -> AsyncIterator[Stored]:
    """A shard's index is read whole, since a stream whose status changes would slip between pages."""
    for shard in range(keys.SHARDS):
        entries = await connection.command("ZRANGE", keys.index(shard), 0, -1)
        async for each in of(connection, [entry[1:].decode() for entry in entries]):
            yield each


async def unedited(connection: Connection, stored: Stored) -> Settings | None:
    """The settings that a stream had before a user's first edit. Ask before each, so that they are kept."""
    key = keys.stream(keys.shard_of(stored.profile.name), stored.profile.name)
    if stored.profile.edited:
        found = await connection.command("HGET", key, "unedited")
    else:
        await connection.run(_KEEP, [key], found := stored.settings)
    return codec.load_settings(found) if found else None


async def expect(connection: Connection, sharing: dict[str, int]) -> None:
    """Say how many streams will share each level, so that no fit takes its share from half of them."""
    commands: list[batch.Command] = [(0, "UNLINK", keys.SHARING)]
    commands += [(0, "HSET", keys.SHARING, pool, count) for pool, count in sharing.items()]
    await batch.run(connection, [*commands, (0, "EXPIRE", keys.SHARING, _EXPECTED_SECONDS)], True)
