"""The long past in little room: the mean, highest and lowest value in each stretch of the clock."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calibration.terms.distribution import Floats

# Three weeks and a day of quarter-hours. Three of each weekday let a median pass over one bad one.
KEPT = 22 * 96
# In seconds. Each divides the next and a day, so bins merge when a stream slows down.
_WIDTHS = (900.0, 1800.0, 3600.0, 7200.0, 21600.0, 43200.0, 86400.0)


def width_for(interval: float) -> float:
    """The narrowest bin that has a value as a rule.

    Where a day has few bins, one with a single value would seem quieter than one with two.
    """
    for width in _WIDTHS:
        count = width / interval
        even = abs(count - round(count)) < 0.1 or count > 3 or not 3600 < width < 86400
        if count >= 0.95 and even:
            return width
    return round(interval / 86400) * 86400.0


@dataclass(frozen=True)
class Bins:
    """Bin i starts at `origin + (first + i) * width`, and holds NaN if it is empty.

    The last has `count` values. `origin` keeps regular timestamps clear of the edges.
    """

    width: float
    origin: float
    first: int
    mean: Floats
    high: Floats
    low: Floats
    count: int = 0

    @classmethod
    def empty(cls, width: float, origin: float) -> Self:
        return cls(width, float(origin), 0, np.empty(0), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def centres(self) -> Floats:
        return self.origin + (self.first + 0.5 + np.arange(len(self))) * self.width

    def plus(self, clock: Floats, values: Floats) -> "Bins":
        """With further values, whose clock does not run backwards."""
        return self._merged(clock, values, values, values)

    def minus(self, levels: Floats) -> "Bins":
        return replace(
            self, mean=self.mean - levels, high=self.high - levels, low=self.low - levels
        )

    def resized(self, width: float, origin: float) -> "Bins":
        if width == self.width:
            return self
        parts = max(round(self.width / width), 1)
        clock = (
            self.origin + (self.first + (np.arange(parts * len(self)) + 0.5) / parts) * self.width
        )
        columns = [np.repeat(each, parts) for each in (self.mean, self.high, self.low)]
        known = np.isfinite(columns[0])
        return Bins.empty(width, origin)._merged(clock[known], *(each[known] for each in columns))

    def moved(self, by: int) -> "Bins":
        """With the bins before the last day moved `by` places, as when the clocks change."""
        source, before = np.arange(len(self)), len(self) - round(86400 / self.width)
        source[:before] = np.clip(source[:before] - by, 0, len(self) - 1)
        return replace(self, mean=self.mean[source], high=self.high[source], low=self.low[source])

    def _merged(self, clock: Floats, mean: Floats, high: Floats, low: Floats) -> "Bins":
        if not len(clock):
            return self
        cell = np.floor((clock - self.origin) / self.width).astype(np.int64)
        starts = np.flatnonzero(np.diff(cell, prepend=cell[0] - 1))
        cell, counts = cell[starts], np.diff(starts, append=len(cell))
        sums = np.add.reduceat(mean, starts)
        highs, lows = np.maximum.reduceat(high, starts), np.minimum.reduceat(low, starts)
        if len(self) and cell[0] == self.first + len(self) - 1:
            sums[0], counts[0] = sums[0] + self.mean[-1] * self.count, counts[0] + self.count
            highs[0], lows[0] = max(highs[0], self.high[-1]), min(lows[0], self.low[-1])
        end = int(cell[-1]) + 1
        first = max(min(self.first if len(self) else end, int(cell.min())), end - KEPT)
        table = np.full((3, end - first), np.nan)
        for places, columns in (
            (self.first + np.arange(len(self)), (self.mean, self.high, self.low)),
            (cell, (sums / counts, highs, lows)),
        ):
            inside = (places >= first) & (places < end)
            table[:, places[inside] - first] = np.array(columns)[:, inside]
        return Bins(self.width, self.origin, first, table[0], table[1], table[2], int(counts[-1]))
