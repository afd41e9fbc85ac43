"""The bar of each shared level, of which every worker keeps a copy.

A commit lists each alarm that counts against its level, so the bars follow from what was stored.
"""

from collections import defaultdict

from calibration.online import Bar, Json, Profile, is_brief
from service.store import batch, keys
from service.store.connection import Connection

# In each shard. A bar falls back within a few periods, so older alarms no longer matter.
_KEPT = 500


class Bars:
    def __init__(self, connection: Connection, periods: dict[str, float]) -> None:
        self._connection, self.periods = connection, periods
        self.of = {pool: Bar(period) for pool, period in periods.items()}

    async def refresh(self) -> None:
        if not self.periods:
            return
        every = (0, -1, "WITHSCORES")
        commands = [(shard, "ZRANGE", keys.brief(shard), *every) for shard in range(keys.SHARDS)]
        times = defaultdict[str, list[float]](list)
        for found in await batch.run(self._connection, commands):
            for entry, time in zip(found[::2], found[1::2], strict=True):
                times[entry.decode().partition(" ")[0]].append(float(time))
        self.of = {pool: Bar.after(times[pool], period) for pool, period in self.periods.items()}


def commands(profile: Profile, alarm: Json, now: float) -> list[tuple[object, ...]]:
    """What keeps the list true to an alarm as it now is."""
    key, entry = keys.brief(keys.shard_of(profile.name)), f"{profile.pool} {alarm['id']}"
    if not is_brief(alarm) or alarm.get("held"):
        return [("ZREM", key, entry)]
    return [("ZADD", key, "NX", repr(now), entry), ("ZREMRANGEBYRANK", key, 0, -_KEPT - 1)]
