"""Loose samples to whole rows. One scrape's samples arrive in several requests, seconds or minutes apart.

Samples wait until every member that is due has reported, and `service.rows` says which row each is in.
The group's present is the median of its members' clocks, so no one member can move it.

| a member's | is |
|---|---|
| `last` | the timestamp of its latest sample; -inf after a stale marker |
| `taken`, `due` | that of its last sample in a row, and when its next is expected |
| `interval` | its usual time between samples |
| `turn` | the count of scrapes at its latest sample, which says who is reporting, whatever their clocks |
| `total`, `adjusted`, `row_time` | for a `counter`: its last reading, what its row held, and when |
| `strays` | the requests in a row that were all from far behind `taken` |
"""

from typing import NamedTuple

import numpy as np

from calibration.formats import WAITING_SAMPLE, Record
from calibration.online import Pending
from service import rows
from service.observations import within_proportion
from service.rows import Floats, Places

# A row is overdue once the present is this many intervals and seconds past it: Prometheus holds a sample
# for up to five. It then waits so many seconds more by the service's clock, for a sender's backlog.
_INTERVALS, _SECONDS, _BACKLOG_SECONDS = 4, 20.0, 30.0
# Meanwhile a member's samples of so many seconds may wait, within these counts for it and for the group.
_WAITING_SECONDS, _FEWEST_WAITING, _MOST_WAITING = 900.0, 16, 320_000
# A sample under this share of an interval after another is a second sender's copy of it.
_COPY = 0.1
# After so many requests from far behind its samples, a member's clock has been set back.
_STRAYS = 3
# An interval grows faster than it shrinks, so that jitter and copies do not make it seem short.
_STEPS = 0.9, 1.3


class Assembled(NamedTuple):
    times: Floats
    rows: Floats
    pending: Pending
    late: int  # samples that were repeats, or whose row had been closed
    odd: tuple[int, float] | None  # the member whose clock is furthest off, and by how many seconds


def assemble(
    pending: Pending,
    closed: float,
    columns: Places,
    values: Floats,
    times: Floats,
    stale: list[int],
    now: float,
) -> Assembled:
    """Add samples, and give the rows after the one at `closed` that are now whole.

    The members in `stale` have gone. The clocks are changed in place.
    """
    clocks, new = pending.clocks, np.empty(len(times), WAITING_SAMPLE)
    new["column"], new["time"], new["value"] = columns, times, values
    within_proportion(np.bincount(columns).max(initial=0), len(clocks), len(new))
    waiting = _merged(clocks, pending.samples, new)
    clocks["last"][stale], clocks["due"][stale] = -np.inf, np.inf
    usual = rows.usual_interval(clocks)
    waiting = waiting[~_is_late(clocks, waiting, closed, usual)]
    late = len(new) + len(pending.samples) - len(waiting)

    last, patience = clocks["last"], max(_INTERVALS * usual, _SECONDS)
    reporting = np.isfinite(last) & (clocks["turn"] >= clocks["turn"].max() - _INTERVALS)
    present = _present(last[reporting], now)
    most = max(int(min(_WAITING_SECONDS / usual, _MOST_WAITING / len(clocks))), _FEWEST_WAITING)
    bounds = np.searchsorted(waiting["column"], np.arange(len(clocks) + 1))
    behind = bounds[waiting["column"] + 1] - np.arange(len(waiting))  # itself and those after it
    times, crowded = waiting["time"], behind > most
    waited = 0 < pending.overdue_since <= now - _BACKLOG_SECONDS
    forced = present if waited or np.any(times[crowded] <= present) else -np.inf
    if closed == -np.inf:  # until one row has closed, nothing says who is still to come
        young = not crowded.any() and np.all(last[waiting["column"]] - times <= _SECONDS)
        closed = np.inf if young else closed
    elif present < closed - patience and not np.any(last[reporting] > closed - patience):
        closed = -np.inf  # all have gone back, which the group's own clock must judge
    else:
        clocks["most_waiting"] = most * (
            last > present + patience
        )  # too far ahead to wait for its time
    found = rows.placed(clocks, bounds, waiting, usual, closed, forced)
    within_proportion(len(found.times) - 2 * most, len(clocks), len(new))
    places, clocks["most_waiting"] = found.places, 0
    left = waiting[(places < 0) & (behind <= 2 * most)]
    overdue = np.any((left["time"] < present - patience) & (left["time"] > closed))
    since = (now if waited else pending.overdue_since or now) if overdue else 0.0
    offsets = np.where(reporting, last - present, 0.0)
    column = int(np.abs(offsets).argmax())
    odd = (column, float(offsets[column])) if abs(offsets[column]) > patience else None
    late += int(np.sum(places < 0)) - len(left)
    return Assembled(
        found.times, rows.table(clocks, waiting, found), Pending(clocks, left, since), late, odd
    )


def _merged(clocks: Record, old: Record, new: Record) -> Record:
    """The waiting samples and those that are new, in order. The members' clocks take note of them."""
    newest = np.full(len(clocks), np.nan)
    np.fmax.at(newest, new["column"], new["time"])
    far = 2 * _INTERVALS * np.maximum(clocks["interval"], _SECONDS / _INTERVALS)
    astray = newest < clocks["taken"] - far
    clocks["strays"] = np.where(np.isnan(newest), clocks["strays"], (clocks["strays"] + 1) * astray)
    set_back = clocks["strays"] >= _STRAYS
    for name, unknown in (("taken", -np.inf), ("last", np.nan), ("due", np.inf)):
        clocks[name][set_back] = unknown
    # A wild timestamp is known by the true ones that follow it.
    wild = (newest > clocks["taken"]) & (newest < clocks["last"] - 100 * far)
    clocks["last"][wild] = np.nan
    if (set_back | wild).any():
        old = old[~((set_back | wild)[old["column"]] & (old["time"] > newest[old["column"]]))]

    both = np.concatenate([old, new])
    both = both[np.lexsort((both["time"], both["column"]))]
    columns, times = both["column"], both["time"]
    before, follows = clocks["taken"][columns], np.flatnonzero(columns[1:] == columns[:-1]) + 1
    before[follows] = np.maximum(before[follows], times[follows - 1])
    kept = times - before > _COPY * clocks["interval"][columns]
    both, gaps = both[kept], (times - before)[kept]

    columns = both["column"]
    fresh = ~(both["time"] <= clocks["last"][columns])
    counts = np.bincount(columns[fresh], minlength=len(clocks))
    clocks["turn"] = np.where(
        counts, np.maximum(clocks["turn"] + counts, clocks["turn"].max()), clocks["turn"]
    )
    clocks["last"][columns[fresh]] = both["time"][fresh]
    _learn_intervals(clocks, columns[fresh & (gaps < np.inf)], gaps[fresh & (gaps < np.inf)])
    return both


def _learn_intervals(clocks: Record, columns: Places, gaps: Floats) -> None:
    """Each moves a step towards its gaps' median, so it is exact for a member that is steady."""
    members, first, counts = np.unique(columns, return_index=True, return_counts=True)
    gaps, was = gaps[np.lexsort((gaps, columns))][first + counts // 2], clocks["interval"][members]
    down, up = (step ** np.minimum(counts, 50) for step in _STEPS)
    missed = np.isclose(gaps, 2 * was, rtol=0.01) | np.isclose(gaps, 3 * was, rtol=0.01)
    gaps = np.where(missed, was, gaps)
    clocks["interval"][members] = np.where(was > 0, np.clip(gaps, was * down, was * up), gaps)


def _is_late(clocks: Record, waiting: Record, closed: float, usual: float) -> np.ndarray:
    """Those for a closed row, unless their member's clock is steadily behind. It is awaited again."""
    columns, times = waiting["column"], waiting["time"]
    late: np.ndarray = (times <= closed) & (clocks["last"][columns] > closed - 2 * usual)
    clocks["taken"][columns[late]] = clocks["due"][columns[late]] = times[late]
    return late


def _present(times: Floats, now: float) -> float:
    """Their median. Of two in the middle, the one that is nearer the service's clock."""
    middle = np.sort(times)[(len(times) - 1) // 2 : len(times) // 2 + 1].tolist()
    return float(min(middle, key=lambda time: abs(time - now), default=np.inf))
