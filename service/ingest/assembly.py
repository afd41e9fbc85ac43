"""Loose samples to whole rows. One scrape's samples arrive in several requests, seconds apart.

A row is closed as soon as every member that is expected has reported, or else when samples come that
are so much later that the others must be lost.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled
from calibration.formats import Tally
from calibration.online import Pending
from service.observations import SAME_ROW, Floats

# A row waits this many intervals or this many seconds, whichever is longer: Prometheus holds a sample
# for up to five. But no more than this many rows wait.
_INTERVALS, _SECONDS, _MOST_ROWS = 4.0, 20.0, 64
# A sample this many intervals behind its member's latest is left to the group's clock to judge.
_REPEAT = 8.0
# In a pending row NaN is a member that has not reported, and this is one that had no value.
_NO_VALUE = np.inf


class Assembled(NamedTuple):
    times: Floats
    rows: Floats
    pending: Pending
    late: int  # samples that were repeats, or whose row had been closed


def assemble(
    pending: Pending,
    tally: Tally,
    columns: NDArray[np.intp],
    values: Floats,
    times: Floats,
    stale: list[int],
) -> Assembled:
    """Place samples, and give the rows that they let close. The members in `stale` have gone."""
    latest, order = pending.latest.copy(), np.argsort(times, kind="stable")
    stamps, places = _place(
        latest,
        pending.times,
        pending.rows,
        columns,
        times,
        order,
        tally.usual_gap,
        tally.watermark,
        SAME_ROW,
    )
    rows = np.full((len(stamps), len(latest)), np.nan)
    rows[: len(pending.rows)], taken = pending.rows, places >= 0
    rows[places[taken], columns[taken]] = np.where(np.isfinite(values), values, _NO_VALUE)[taken]
    order, latest[stale] = np.argsort(stamps, kind="stable"), -np.inf
    stamps, rows = stamps[order], rows[order]

    newest = float(times.max()) if len(times) else np.nan
    patience = max(_INTERVALS * tally.usual_gap, _SECONDS)
    count, before = 0, tally.watermark
    for time, row in zip(stamps.tolist(), rows, strict=True):
        # Until one row has closed, nothing says who is still to come.
        awaited = np.isnan(row) & (latest >= before) & (latest < time) if before > -np.inf else True
        if np.any(awaited) and not newest - time > patience and len(stamps) - count <= _MOST_ROWS:
            break
        if time > newest + 100 * patience:
            break
        count, before = count + 1, time
    waiting = count + np.flatnonzero(
        ~(stamps[count:] > newest + 100 * patience)
    )  # but for a wrong clock's
    left = Pending(latest, stamps[waiting], rows[waiting])
    return Assembled(
        stamps[:count],
        np.where(np.isfinite(rows[:count]), rows[:count], np.nan),
        left,
        int(np.sum(~taken)),
    )


@compiled()
def _place(
    latest: Floats,
    open_times: Floats,
    open_rows: Floats,
    columns: NDArray[np.intp],
    times: Floats,
    order: NDArray[np.intp],
    interval: float,
    closed: float,
    same_row: float,
) -> tuple[Floats, NDArray[np.intp]]:
    """The times of the open rows and then of new ones, and each sample's row or -1."""
    stamps, count = np.concatenate((open_times, np.empty(len(times)))), len(open_times)
    places, last_row = np.full(len(times), -1), np.full(len(latest), -1)
    for i in order:
        column, time = columns[i], times[i]
        gap, known = time - latest[column], interval if interval else np.inf
        if -_REPEAT * min(known, _SECONDS * _REPEAT) < gap <= 0:
            continue
        latest[column] = time
        if closed - _REPEAT * min(known, _SECONDS * _REPEAT) < time <= closed:
            continue
        row = np.searchsorted(open_times, time, "right") - 1
        if count > len(open_times) and (row < 0 or stamps[count - 1] > stamps[row]):
            row = count - 1
        filled = row == last_row[column] or (
            0 <= row < len(open_times) and not np.isnan(open_rows[row, column])
        )
        if row >= 0 and filled and time == stamps[row]:
            continue
        if row < 0 or filled or time - stamps[row] >= same_row * min(abs(gap), known):
            row, stamps[count], count = count, time, count + 1
        places[i] = last_row[column] = row
    return stamps[:count], places
