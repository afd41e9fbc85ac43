"""What a stream is expected to do: its trend, a cycle from its long past, and a quick one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from calibration.baseline import periods, trend
from calibration.baseline.bins import Bins
from calibration.baseline.folding import Folded, fold
from calibration.engine.cycle import Cycle
from calibration.terms import ranks
from calibration.terms.calendar import DAY, SUNDAY
from calibration.terms.distribution import Floats, totals

# A daily cycle that leaves over this share of the error may not be the stream's real period.
_DOUBTFUL = 0.5
# A period that was searched for must predict the last quarter of the bins, from the first 60%, to
# this share of a flat line's error. A rhythm that drifts does not. A quick one is seen over few turns,
# so it must do better.
_CONFIRMED, _CONFIRMED_QUICK = 0.6, 0.35
# A quick cycle spans at most this many of the long past's bins.
_QUICK = 16
# Clocks are taken to have changed when an hour's move cuts the last day's error to this share.
_BETTER_MOVED = 0.5


@dataclass(frozen=True)
class Search:
    """Which cycles to look for: any, or only `period`. A day means nothing without a real clock."""

    any: bool
    period: float | None
    real_clock: bool
    holidays: Floats | None
    resolution: float = 0.0


def slope(bins: Bins, clock: Floats, values: Floats, cycles: tuple[Cycle, ...]) -> float:
    """The pace over days, unless these latest values keep steadily to another."""
    long = trend.long_slope(bins)
    recent = trend.recent_slope(clock, values - sum(cycle.at(clock) for cycle in cycles))
    if long is None or recent is None:
        return long or recent or 0.0
    return long if abs(recent - long) < abs(long) / 2 else recent


def long_cycle(bins: Bins, search: Search) -> Folded | None:
    """The cycle that predicts the bins best."""
    daily = search.real_clock and bins.width <= DAY
    if search.period and not (daily and search.period in (DAY, 7 * DAY)):
        return fold(bins, search.period, search.resolution)
    best = (
        fold(bins, DAY, search.resolution, search.holidays)
        if daily and (search.any or search.period)
        else None
    )
    if search.any and (best is None or best.error > _DOUBTFUL):
        other = _searched(bins, search.resolution, np.inf, _CONFIRMED)
        if other and (best is None or other.error < _DOUBTFUL * min(best.error, 1.0)):
            return other
    return best


def quick_cycle(
    clock: Floats, rest: Floats, step: float, width: float, search: Search, old: Cycle | None
) -> Folded | None:
    """A cycle in the latest values that is finer than bins of this `width` can show."""
    if width < 2 * step or not (search.any or search.period):
        return None
    bins = Bins.empty(step, clock[-1] % step - step / 2).plus(clock, rest)
    if search.period:
        fits = search.period <= min(_QUICK * width, len(bins) * step / 3)
        return fold(bins, search.period, search.resolution) if fits else None
    again = fold(bins, old.period, search.resolution, guessed=True) if old else None
    if again and again.error < _CONFIRMED:
        return again
    return _searched(bins, search.resolution, _QUICK * width, _CONFIRMED_QUICK)


def _searched(bins: Bins, resolution: float, longest: float, share: float) -> Folded | None:
    known = np.isfinite(bins.mean)
    if known.sum() < max(24, len(bins) / 4):
        return None
    found = periods.candidates(bins.mean[known], bins.centres[known], bins.width)
    lengths = [p for near in found for p in near if 2 * bins.width <= p <= longest]
    folds = (
        fold(bins, length, resolution, guessed=True)
        for length in lengths
        if _confirmed(bins, length, share)
    )
    return min(filter(None, folds), key=lambda each: each.error, default=None)


def _confirmed(bins: Bins, period: float, share: float) -> bool:
    early, late = len(bins) * 3 // 5, slice(-len(bins) // 4, None)
    if early * bins.width < 2 * period:
        return False
    columns = max(round(period / bins.width), 1)
    column = ((bins.centres - bins.origin) / period % 1 * columns).astype(np.intp)
    known = np.isfinite(bins.mean)
    level = np.where(known, bins.mean, ranks.median(bins.mean[known]))
    level = level - uniform_filter1d(level, columns, mode="reflect")
    profile = totals(column[:early], level[:early], columns) / np.maximum(
        np.bincount(column[:early], minlength=columns), 1
    )
    rest, flat = (
        np.sort(each[known[late]] ** 2)
        for each in (level[late] - profile[column[late]], level[late])
    )
    kept = len(rest) - len(rest) // 50  # but for an incident
    return bool(rest[:kept].sum() < share**2 * flat[:kept].sum())


def clock_change(bins: Bins, cycle: Cycle) -> int:
    """By how many bins the last day says that the clocks have moved: an hour's worth, or 0."""
    hour, day = round(3600 / bins.width), round(DAY / bins.width)
    clock, last = bins.centres[-day:], bins.mean[-day:]
    known = np.isfinite(last)
    if cycle.period != DAY or bins.width > 3600 or len(bins) < 4 * day or known.sum() < day / 3:
        return 0

    def errors(move: int) -> Floats:
        rest = (last - cycle.at(clock - move * bins.width))[known]
        return np.asarray(np.abs(rest - ranks.median(rest)))

    move = min((-hour, hour), key=lambda each: errors(each).mean())
    moved, unmoved = errors(move), errors(0)
    exact = moved.mean() <= min(errors(move // 2).mean(), errors(2 * move).mean())
    # One late job is no change of the clocks: that shows for hours.
    broad = np.sum(unmoved > 3 * moved.mean()) >= day / 8
    return move if moved.mean() < _BETTER_MOVED * unmoved.mean() and exact and broad else 0


def quiet_day(cycles: tuple[Cycle, ...]) -> int:
    """The weekday on which least happens, counted as `Calendar` does."""
    for cycle in cycles:
        if len(cycle.kinds) == 7:
            swings = np.std(np.array(cycle.offsets, float), axis=1)
            return cycle.kinds.index(int(np.argmin(swings)))
    return SUNDAY


def gain(cycle: Cycle, clock: Floats, values: Floats) -> float:
    """By how much the cycle has clearly grown or shrunk in these values."""
    expected = cycle.at(clock)
    if len(values) < 3 or expected.std() < 0.2 * np.abs(cycle.table[..., 0]).max() + 1e-100:
        return 1.0
    return growth(values, expected)


def growth(values: Floats, expected: Floats) -> float:
    """The slope of values on what was expected of them, if it is clearly not 1."""
    factor = float(np.cov(values, expected)[0, 1] / expected.var(ddof=1))
    error = np.std(values - factor * expected) / (expected.std() * np.sqrt(len(values) / 10))
    return max(factor, 0.0) if abs(factor - 1) > 3 * error + 0.05 else 1.0


def scaled(cycle: Cycle, factor: float) -> Cycle:
    return replace(cycle, unit=cycle.unit * factor)
