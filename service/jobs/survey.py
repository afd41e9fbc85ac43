"""How a fleet's alarms compare with its levels, and which of its streams are stale.

That takes reading thousands of streams, so for a large fleet one reading serves for a while.
"""

import heapq
import time
from typing import NamedTuple

from calibration import online
from service import views
from service.pacing import paced
from service.store.reader import Reader, Summary

# The streams that are looked at, and as many groups. Over the second figure a reading is kept.
LOOKED_AT, _LARGE, _KEPT_SECONDS = 2000, 500, 30.0
_NOISIEST = 10


class Reading(NamedTuple):
    looked_at: int
    raised: int
    allowed: float
    noisiest: list[Summary]
    stale: list[Summary]


class Survey:
    def __init__(self, reader: Reader) -> None:
        self._reader, self._kept, self._until = reader, Reading(0, 0, 0.0, [], []), 0.0

    async def reading(self, alarming: list[Summary]) -> Reading:
        """Those that are `alarming` have just been read."""
        if time.monotonic() < self._until:
            return self._kept
        known, names = {each.stream.profile.name for each in alarming}, list[str]()
        for groups in (True, False):
            names += (await self._reader.names(LOOKED_AT, groups=groups))[0]
        found = alarming + await self._reader.summaries([n for n in names if n not in known])
        raised, allowed, excess, stale = 0, 0.0, dict[int, float](), []
        async for i, (stream, _) in paced(enumerate(found)):
            own = online.allowed(stream.profile, stream.counts[0]) or 0.0
            raised, allowed = raised + stream.profile.alarms.counted, allowed + own
            excess[i] = stream.profile.alarms.counted - own
            stale += [found[i]] * views.is_stale(stream)
        worst = heapq.nlargest(_NOISIEST, excess, excess.__getitem__)
        self._kept = Reading(
            len(found), raised, allowed, [found[i] for i in worst if excess[i] > 0], stale
        )
        self._until = time.monotonic() + _KEPT_SECONDS * (len(found) > _LARGE)
        return self._kept
