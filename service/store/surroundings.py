"""The plots around alarms, which are kept for as long as their alarms are listed."""

import math
import zlib
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic_core import from_json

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
        return load(found) if found else None

    async def keep(self, name: str, number: int, plot: Json) -> None:
        shard = keys.shard_of(name)
        places = [keys.log(shard, name), keys.surroundings(shard, name)]
        await self.connection.run(_KEEP, places, number, dump(plot))


def dump(plot: Json) -> bytes:
    """Each line as a power of ten and its steps in that unit, which compress twice as well as its values."""
    return zlib.compress(codec.dump(_as_steps(plot)))


def load(data: bytes) -> Json:
    plot: Json = _as_values(from_json(zlib.decompress(data)))
    return plot


def _as_steps(part: Any) -> Any:
    if not isinstance(part, list):
        return {k: _as_steps(v) for k, v in part.items()} if isinstance(part, dict) else part
    exact = [None if x is None or not math.isfinite(x) else Decimal(repr(x)) for x in part]
    whole = all(type(x) is int for x in part)
    powers = (int(x.normalize().as_tuple().exponent) for x in exact if x and not whole)
    power = min(powers, default=0)
    steps, last = list[int | None](), 0
    for x in exact:
        steps.append(None if x is None else int(x.scaleb(-power)) - last)
        last += steps[-1] or 0
    return [None if whole else power, *steps]


def _as_values(part: Any) -> Any:
    if not isinstance(part, list):
        return {k: _as_values(v) for k, v in part.items()} if isinstance(part, dict) else part
    (power, *steps), values, last = part, list[float | None](), 0
    for step in steps:
        last += step or 0
        values.append(None if step is None else last if power is None else float(f"{last}e{power}"))
    return values
