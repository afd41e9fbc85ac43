"""Counts that no commit covers. Each worker adds its own to Redis, so any worker reports them all."""

from bisect import bisect_left
from collections import Counter

from service.store.totals import Totals

BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
FLUSH_SECONDS = 0.25


class Counters:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._counts: Counter[tuple[object, ...]] = Counter()

    def request(self, route: str, status: int, seconds: float) -> None:
        self._counts["latency", route, bisect_left(BUCKETS, seconds)] += 1
        self._counts["microseconds", route] += int(seconds * 1e6)
        self._counts["responses", route, status] += 1

    def dropped(self, reason: str, values: int) -> None:
        self._counts["dropped", reason] += values

    async def flush(self) -> None:
        counts, self._counts = self._counts, Counter()
        try:
            await self._totals.add(
                {"|".join(map(str, key)): count for key, count in counts.items()}
            )
        except BaseException:
            self._counts.update(counts)
            raise
