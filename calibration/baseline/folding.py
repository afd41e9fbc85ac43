"""From bins to a cycle: fold them by a period, and take the median of like turns at each phase.

No test of significance decides. A cycle is kept when it predicts each turn from the others better
than a flat line does, and its spreads when they recur from turn to turn.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from calibration.baseline.bins import Bins
from calibration.baseline.spreads import Turns, spreads_of
from calibration.baseline.tables import filled, middle
from calibration.engine.cycle import Cycle, Row
from calibration.terms.calendar import DAY
from calibration.terms.distribution import Floats

# The latest like turns that a profile is the median of. It follows a new shape within four.
_TURNS = 7
# A cycle must cut the error of prediction to this share. On noise alone it raises it by a tenth.
_WORTHWHILE = 0.85
# Weekdays are alike when they differ by under this many times what like days do.
_ALIKE = 1.5
# They keep rows of their own if that cuts their error to this share.
_WEEKLY = 0.7


@dataclass(frozen=True)
class Folded:
    """A cycle, and its error of prediction as a share of a flat line's."""

    cycle: Cycle
    error: float


def fold(
    bins: Bins,
    period: float,
    resolution: float,
    holidays: Floats | None = None,
    guessed: bool = False,
) -> Folded | None:
    """The cycle of this period, if any shows. A daily one has a row for each kind of weekday.

    No noise counts as under `resolution`. `holidays` lists the days, counted from 1970, that must not be
    learnt as their weekday. A `guessed` period must show in the level, and not merely in the spread.
    """
    turn, mean, high, low = _by_turn(bins, period)
    if holidays is not None:
        usual = ~np.isin(turn, holidays)
        turn, mean, high, low = turn[usual], mean[usual], high[usual], low[usual]
    known = np.isfinite(mean)
    counts = known.sum(axis=0)
    if len(turn) < 2 or np.sum(counts >= 2) < 0.7 * np.sum(counts >= 1):
        return None
    level = _levels(turn, mean, period == DAY)[:, np.newaxis]
    mean, high, low = mean - level, high - level, low - level

    turns = _TURNS * (1 if period >= DAY else 3)  # short cycles are rich in turns, and steady
    found = _profiles(turn, mean, [tuple(range(len(turn)))], turns)
    apart = np.inf
    if period == DAY and len(set(pools := _like_days(turn, mean))) > 1:
        weekly = _profiles(turn, mean, pools, turns)
        # The days were set apart for being unlike the rest, and with few values a day some are by chance.
        if (ratio := _weekday_error(mean, found, weekly)) < _WEEKLY ** (1 + 2 / mean.shape[1]):
            found, apart = weekly, ratio
    distinct, kinds, kind_of, profiles = found
    error = _error(mean[-2 * turns :], profiles[kind_of[-2 * turns :]], mean, kind_of, turns)
    # With a value a day the median turn is a working day, which says nothing of a weekend.
    error = apart if apart < _WEEKLY and mean.shape[1] == 1 else error
    if error > _WORTHWHILE:
        if guessed:
            return None
        profiles = np.zeros_like(profiles)

    rows = [list(pool[-2 * turns :]) for pool in distinct]
    spreads, noise = spreads_of(Turns(mean, high, low, kind_of), profiles, rows, resolution)
    if not (profiles.any() or spreads.any()):
        return None
    profiles -= profiles[list(kinds)].mean()
    unit = max(noise / 30, float(np.abs(profiles).max()) * 1e-6, 1e-100)
    offsets, above, below = _whole(profiles / unit), _whole(spreads[:, 0]), _whole(spreads[:, 1])
    return Folded(Cycle(period, bins.origin, unit, kinds, offsets, above, below), error)


class _Profiles(NamedTuple):
    pools: list[tuple[int, ...]]  # for each kind of turn, its rows
    kinds: Row  # of each turn in a week
    kind_of: np.ndarray  # each row
    profiles: Floats


def _profiles(
    turn: np.ndarray, mean: Floats, pools: list[tuple[int, ...]], turns: int
) -> _Profiles:
    distinct = list(dict.fromkeys(pools))
    kinds = tuple(distinct.index(pool) for pool in pools)
    overall = filled(middle(mean[-turns:]))
    profiles = np.array([_profile(mean[list(pool[-turns:])], overall) for pool in distinct])
    return _Profiles(distinct, kinds, np.array(kinds)[turn % len(kinds)], profiles)


def _weekday_error(mean: Floats, daily: _Profiles, weekly: _Profiles) -> float:
    """The error with which the days that are set apart predict each other, over that of any day."""
    sizes = np.bincount(weekly.kind_of)
    own, plain = [], []
    for row in np.flatnonzero(weekly.kind_of != np.argmax(sizes)):
        others = [each for each in weekly.pools[weekly.kind_of[row]] if each != row]
        known = np.isfinite(mean[row] + (expected := middle(mean[others])))
        if known.sum() >= np.isfinite(mean).sum(axis=1).max() / 2:
            own.append(np.mean(np.abs(mean[row] - expected)[known]))
            plain.append(np.mean(np.abs(mean[row] - daily.profiles[0])[known]))
    return float(np.median(own) / np.median(plain)) if own and np.median(plain) else np.inf


def _by_turn(bins: Bins, period: float) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """The number of each turn that has values, and its means, highs and lows by phase."""
    columns = max(round(period / bins.width), 1)
    start, end = bins.first * bins.width, (bins.first + len(bins)) * bins.width
    turn = np.arange(int(start // period), int(-(-end // period)))
    clock = (turn[:, np.newaxis] + (np.arange(columns) + 0.5) / columns) * period
    cell = np.floor(clock / bins.width).astype(np.int64) - bins.first
    cell[(cell < 0) | (cell >= len(bins))] = -1
    mean, high, low = (np.append(each, np.nan)[cell] for each in (bins.mean, bins.high, bins.low))
    used = np.isfinite(mean).any(axis=1)
    return turn[used], mean[used], high[used], low[used]


def _levels(turn: np.ndarray, mean: Floats, daily: bool) -> Floats:
    """Each turn's level, so that no step or drift bends the profile. A weekday keeps its usual lift."""
    counts = np.isfinite(mean).sum(axis=1)
    whole = np.flatnonzero(counts >= 0.8 * counts.max())
    own = np.nanmean(mean[whole], axis=1)
    shape = np.nan_to_num(middle(mean[whole] - own[:, np.newaxis]))
    levels = np.asarray(np.nanmean(mean - shape, axis=1))
    if not daily:
        return levels
    weeks = np.lib.stride_tricks.sliding_window_view(own, min(7, len(own)))
    about = middle(weeks.T)[np.clip(np.arange(len(own)) - 3, 0, len(weeks) - 1)]
    if mean.shape[1] == 1:  # a day's one value cannot tell its level from its noise
        return about
    lifts = np.where(
        turn[whole, np.newaxis] % 7 == np.arange(7), (own - about)[:, np.newaxis], np.nan
    )
    lift = _profile(lifts, np.zeros(7))[turn % 7]
    # Part of a day says little of its level, if its weekday has a shape of its own.
    nearest = np.minimum(np.searchsorted(whole, np.arange(len(turn))), len(whole) - 1)
    return np.asarray((own - lift[whole])[nearest])


def _like_days(turn: np.ndarray, mean: Floats) -> list[tuple[int, ...]]:
    """For each weekday, the rows of the days that are like it."""
    everything, weekday = tuple(range(len(turn))), turn % 7
    if turn[-1] - turn[0] < 7:
        return [everything] * 7
    overall = filled(middle(mean))
    typical = np.array([_profile(mean[weekday == day], overall) for day in range(7)])
    apart = np.sqrt(np.mean((typical[:, np.newaxis] - typical) ** 2, axis=2))
    usual = np.median(np.sort(apart, axis=1)[:, 2])  # to the second most alike
    group = np.arange(7)
    for day in np.argsort(np.sum(apart <= _ALIKE * usual, axis=1), kind="stable"):
        group[apart[day] <= _ALIKE * usual] = day
    # Two days that stand alone, as a first weekend does, may yet be far more like each other.
    alone = np.flatnonzero(np.bincount(group, minlength=7)[group] == 1)
    for one, other in combinations(alone, 2):
        if apart[one, other] < np.median(apart[[one, other]], axis=1).min() / 3:
            group[group == group[other]] = group[one]
    whole = np.isfinite(mean).sum(axis=1) >= np.isfinite(mean).sum(axis=1).max() / 2
    pools = [group[weekday] == group[day] for day in range(7)]
    # One odd day is an incident. Two make a habit.
    return [tuple(np.flatnonzero(p).tolist()) if whole[p].sum() > 1 else everything for p in pools]


def _profile(turns: Floats, overall: Floats) -> Floats:
    """The median turn. Where the votes are even, or there are none, `overall` has one too."""
    vote = np.where(np.isfinite(turns).sum(axis=0) % 2, np.nan, overall)
    return middle(np.vstack([turns, vote]))


def _error(recent: Floats, fitted: Floats, mean: Floats, kind_of: np.ndarray, turns: int) -> float:
    """The error of prediction over a flat line's, in the median turn."""
    size = np.minimum(np.bincount(kind_of)[kind_of[-len(recent) :]], turns)
    whole = np.isfinite(recent).sum(axis=1) >= np.isfinite(recent).sum(axis=1).max() / 2
    # A turn helped to make its own profile, so its error on another would have been larger.
    size = np.minimum(size, max(np.isfinite(mean).sum() / np.isfinite(mean).any(axis=0).sum(), 2))
    unseen = (size + 1) / np.maximum(size - 1, 0.5)
    errors = np.nanmean((recent - fitted) ** 2, axis=1) * unseen
    flat = np.nanmean(recent**2, axis=1)
    return float(np.sqrt(np.median(errors[whole])) / np.sqrt(np.median(flat[whole]) + 1e-300))


def _whole(table: Floats) -> tuple[Row, ...]:
    return tuple(map(tuple, np.rint(table).astype(np.int64).tolist()))
