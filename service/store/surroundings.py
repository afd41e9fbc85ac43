"""The plots around alarms, which are kept for as long as their alarms are listed."""

from dataclasses import dataclass

from calibration.online import Json
from service.store import codec, keys
from service.store.connection import Connection, Script

_KEEP = Script("surroundings")


@dataclass(frozen=True)
class Surroundings:
    connection: Connection

    async def of(self, name: str, number: int) -> Json | None:
        found = await self.connection.command(
            "HGET", keys.surroundings(keys.shard_of(name), name), number
        )
        return codec.load_alarm(found) if found else None

    async def keep(self, name: str, number: int, plot: Json) -> None:
        shard = keys.shard_of(name)
        places = [keys.log(shard, name), keys.surroundings(shard, name)]
        await self.connection.run(_KEEP, places, number, codec.dump_alarm(plot))
