"""Compiled: which row each of a group's samples belongs to.

Each member's samples go into rows in order, one to a row. A row takes the next sample of every member
that lies within an interval of their median, so members may have offsets and jitter of their own. Only
timestamps decide, and so the rows do not depend on how the samples arrived.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled, inner
from calibration.formats import Record

Floats = NDArray[np.float64]
Places = NDArray[np.intp]

# Samples that differ by under this share of their interval are in the same row.
_SAME_ROW = 0.9
WAITING = -1


class Placed(NamedTuple):
    """The rows' times, and each sample's row, or that it is WAITING."""

    times: Floats
    places: Places


@inner()
def _median(values: Floats, low: float, high: float) -> float:
    """The lower median of those over `low` and up to `high`."""
    inside = values[(values > low) & (values <= high)]
    inside.sort()
    return float(inside[(len(inside) - 1) // 2])


@inner()
def _at_row_time(clock: Record, value: float, own: float, time: float) -> float:
    """A running total as it must be at the row's `time` to keep the rate that it had by its `own`."""
    adjusted = value
    if value >= clock.total and own > clock.taken and time > clock.row_time:
        adjusted = clock.adjusted + (value - clock.total) * (
            (time - clock.row_time) / (own - clock.taken)
        )
    clock.total, clock.adjusted, clock.row_time = value, adjusted, time
    return float(adjusted)


@compiled()
def placed(
    clocks: Record, bounds: Places, samples: Record, usual: float, closed: float, forced: float
) -> Placed:
    """Close as many rows as can be, after the one at time `closed`. Clocks and values change in place.

    Member m's samples are in order from `bounds[m]`, and most members' are `usual` seconds apart. A row waits
    for a member that is due and has no sample left, unless the row is no later than `forced`. A member whose
    clock is behind `closed`, or that has over its `most_waiting`, gives each row its next sample instead.
    """
    count, heads, places = len(clocks), bounds[:-1].copy(), np.full(len(samples), WAITING)
    stamps, rows, nexts = np.empty(len(samples)), 0, np.empty(count)
    while True:
        first, earliest = -1, np.inf
        for m in range(count):
            nexts[m] = samples[heads[m]].time if heads[m] < bounds[m + 1] else np.inf
            nexts[m] = closed if bounds[m + 1] - heads[m] > clocks[m].most_waiting > 0 else nexts[m]
            if closed < nexts[m] < earliest:
                first, earliest = m, nexts[m]
        if first < 0:
            return Placed(stamps[:rows], places)
        own = clocks[first].interval
        width = _SAME_ROW * (own if 0 < own < usual / 3 else usual)
        for m in range(count):
            if min(nexts[m], clocks[m].due) >= earliest + width:
                nexts[m] = np.inf
            elif nexts[m] == np.inf and earliest > forced:
                return Placed(stamps[:rows], places)
        time = _median(nexts, closed, earliest + 2 * width)
        if time - earliest > width:  # most have missed this row
            time = _median(nexts, closed, max(time - width, earliest))
        for m in range(count):
            clock = clocks[m]
            if nexts[m] < time + width:
                sample, places[heads[m]], heads[m] = samples[heads[m]], rows, heads[m] + 1
                if clock.counter:
                    sample.value = _at_row_time(clock, sample.value, sample.time, time)
                awaited = nexts[m] > closed and clock.last != -np.inf
                clock.taken = sample.time
                interval = usual if usual / 3 <= clock.interval < 2 * usual else clock.interval
                clock.due = sample.time + 0.75 * interval if awaited else np.inf
            elif nexts[m] == np.inf and clock.due < earliest + width:
                clock.due = np.inf  # it is waited for only once
        stamps[rows], closed, rows = time, time, rows + 1


def table(clocks: Record, samples: Record, found: Placed) -> Floats:
    """The rows, with NaN where a member has no value."""
    rows, taken = np.full((len(found.times), len(clocks)), np.nan), samples[found.places >= 0]
    rows[found.places[found.places >= 0], taken["column"]] = taken["value"]
    rows[np.isinf(rows)] = np.nan
    return rows


def usual_interval(clocks: Record) -> float:
    known = clocks["interval"][clocks["interval"] > 0]
    return float(np.median(known)) if len(known) else 1.0
