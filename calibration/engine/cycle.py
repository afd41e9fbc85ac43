"""A learnt cycle: what is expected at each phase, and how far values stray from that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.engine.compiling import inner
from calibration.terms.distribution import Floats

Row = tuple[int, ...]
MONTH_DAYS = 31


@inner()
def month_day(day: float) -> int:
    """The day of its month, from 0, of a day counted from 1970. Every month's last day is day 30."""
    # Counted from 1 March of year 0, as in Hinnant's civil_from_days.
    in_era = (int(day) + 719468 + 1) % 146097
    year = (in_era - in_era // 1460 + in_era // 36524 - in_era // 146096) // 365
    in_year = in_era - (365 * year + year // 4 - year // 100)
    tomorrow = in_year - (153 * ((5 * in_year + 2) // 153) + 2) // 5
    return (tomorrow - 1) % MONTH_DAYS


@dataclass(frozen=True)
class Cycle:
    """A table with a column for each bin of phase, and a row for each kind of day.

    Turn n of the cycle starts at `origin + n * period`, and takes row `kinds[n % len(kinds)]`.
    Offsets count in `unit`s. The spreads above and below them are in quarters of a doubling
    from the usual one. Whole numbers keep a stored detector small.
    """

    period: float
    origin: float
    unit: float
    kinds: Row
    offsets: tuple[Row, ...]
    above: tuple[Row, ...]
    below: tuple[Row, ...]
    monthly: bool = False  # its period is a day, and its columns are the days of the month

    @cached_property
    def table(self) -> Floats:
        """For each row and bin: the offset, its rise across the bin, and the two spreads."""
        offsets = self.unit * np.array(self.offsets, float)
        spreads = np.exp2(np.array([self.above, self.below]) / 4)
        return np.stack([offsets, rises(offsets), *spreads], axis=-1)

    def at(self, clock: Floats) -> Floats:
        """The offsets at these points of the clock."""
        found, place = self._cells(clock)
        return np.asarray(found[:, 0] + found[:, 1] * (place - 0.5))

    def spreads(self, clock: Floats) -> Floats:
        """A row of the spreads above, and one of those below."""
        return self._cells(clock)[0][:, 2:].T

    def _cells(self, clock: Floats) -> tuple[Floats, Floats]:
        turns, phase = np.divmod((clock - self.origin) / self.period, 1)
        bins = len(self.offsets[0])
        if self.monthly:
            days, rows = np.unique(turns, return_inverse=True)
            phase = (np.array([month_day(day) for day in days], float)[rows] + 0.5) / bins
        column = np.minimum((phase * bins).astype(np.intp), bins - 1)
        found = self.table[np.array(self.kinds)[(turns % len(self.kinds)).astype(np.intp)], column]
        return found, phase * bins - column


def rises(offsets: Floats) -> Floats:
    """Slopes that follow a smooth curve, yet leave a step square (van Leer's limiter)."""
    steps = np.diff(offsets, prepend=offsets[..., -1:], append=offsets[..., :1])
    before, after = steps[..., :-1], steps[..., 1:]
    size = np.minimum(2 * np.minimum(np.abs(before), np.abs(after)), np.abs(before + after) / 2)
    return np.asarray(np.where(np.sign(before) == np.sign(after), np.sign(after) * size, 0.0))
