"""Steady growth or decline, and running totals."""

import numpy as np

from calibration.baseline.bins import Bins
from calibration.baseline.tables import middle
from calibration.terms import ranks
from calibration.terms.distribution import Floats

# A pace is steady when it is this many times its own scatter from stretch to stretch. A random walk
# passes about once in a hundred.
_STEADY = 3.0
_STRETCHES, _FEWEST_STRETCHES, _DAY = 8, 4, 96
# A counter has risen this often, and restarted no more than this often: more is a saw-tooth.
_RISES, _RESTARTS = 20, 2


def recent_slope(clock: Floats, values: Floats) -> float | None:
    """The slope of these values, if it is steady."""
    size = len(values) // _STRETCHES
    if size < 4:
        return None
    times, levels = (
        np.sort(each[-size * _STRETCHES :].reshape(_STRETCHES, size))[
            :, [(size - 1) // 2, size // 2]
        ].sum(axis=1)
        / 2
        for each in (clock, values)
    )
    gaps = np.diff(times)
    if gaps.min() <= 0:
        return None
    return _steady(np.diff(levels) / gaps, _noise(values) / np.sqrt(size) / gaps.mean())


def long_slope(bins: Bins) -> float | None:
    """The slope from day to day, or where there are enough from week to week, if it is steady.

    With a bin a day or longer, stretches of seven bins take the place of days.
    """
    size = 7 if bins.width >= 86400 else _DAY
    # Rises over a week overlap, so one step shows in seven of them. It takes more to show a trend.
    for lag, fewest in ((7 * size, 12), (size, _FEWEST_STRETCHES)):
        rises = bins.mean[lag:] - bins.mean[:-lag]
        if (days := min(len(rises) // size, 2 * _STRETCHES)) >= fewest:
            rises, span = rises[-days * size :], lag * bins.width
            daily, chance = middle(rises.reshape(days, size).T), _noise(rises) / np.sqrt(2 * size)
            if pace := _steady(daily[np.isfinite(daily)] / span, chance / span):
                return pace
    return None


def _noise(values: Floats) -> float:
    """About the standard deviation of a move from one value to the next, whatever their trend."""
    bends = np.abs(np.diff(values[np.isfinite(values)], 2))
    return ranks.quantile(bends, 0.68) / np.sqrt(3) if len(bends) else 0.0


def _steady(paces: Floats, chance: float) -> float | None:
    """A few paces may happen to agree, so their scatter counts as at least that of `chance`."""
    if len(paces) < _FEWEST_STRETCHES:
        return None
    pace = ranks.median(paces)
    scatter = ranks.quantile(np.abs(paces - pace), 0.68)
    return pace if abs(pace) > _STEADY * max(scatter, chance) else None


def wrap(totals: Floats) -> float:
    """2 to the 32nd if these look like readings of a counter of that size that has gone round, or 0."""
    size, rises = 2.0**32, np.diff(totals)
    if not (
        len(rises) and size / 2 < totals.max() < size and rises.min() < -size / 2 < totals.min()
    ):
        return 0.0
    across, others = rises[rises < -size / 2] + size, rises[rises >= -size / 2]
    return size * bool(len(others) and others.min() >= 0 and across.max() < 3 * others.max())


def _unwrapped(totals: Floats) -> Floats:
    size = wrap(totals)
    return totals + size * np.cumsum(np.diff(totals, prepend=totals[0]) < 0) if size else totals


def counts_up(values: Floats) -> bool:
    """Whether these look like a running total's readings."""
    falls, restarts = _falls(values)
    rises = np.sum(np.diff(values) > 0)
    return bool(falls == restarts <= _RESTARTS and rises >= _RISES and values.min() >= 0)


def never_falls(values: Floats) -> bool:
    """Whether values that were taken for a running total still can be."""
    falls, restarts = _falls(values[np.isfinite(values)])
    return falls - restarts <= len(values) // 50


def _falls(values: Floats) -> tuple[int, int]:
    values = _unwrapped(values)
    before, after = values[:-1], values[1:]
    return int(np.sum(after < before)), int(np.sum((after < before) & (after < before / 2)))


def rates(clock: Floats, totals: Floats) -> Floats:
    """A running total's rates. A first reading, and the first after a restart, take a neighbour's."""
    elapsed, totals = np.diff(clock), _unwrapped(totals)
    known = np.flatnonzero((elapsed > 0) & (totals[1:] >= totals[:-1] / 2))
    if not len(known):
        return np.zeros(len(totals))
    return np.interp(np.arange(len(totals)), known + 1, np.diff(totals)[known] / elapsed[known])
