"""Which values become observations: finite, new, in order, and turned into rates where asked.

The loop is compiled so that a batch and its single values take the same path.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled, inner, viewed
from calibration.formats.records import (
    RECORD,
    RECORD_SIZE,
    TALLY,
    TIMED,
    Buffer,
    Record,
)
from calibration.online.ingest.clock import is_new, is_new_scrape
from calibration.online.state.batches import Batch
from calibration.terms.distribution import Floats

# Nothing is measured this long after the present.
_FUTURE = 366 * 86400.0
VALUE, TIME, POSITION, ROW = range(4)


class Admitted(NamedTuple):
    """The accepted observations, and how many were skipped for each reason."""

    rows: Floats  # VALUE, TIME, POSITION, and ROW in the batch
    non_finite: int
    late: int
    future: int


@inner()
def admit(
    state: Buffer,
    values: Floats,
    times: Floats,
    missing: int,
    now: float,
    in_order: bool,
    counter: bool,
    scraped: bool,
    history: Buffer,
) -> Admitted:
    """Count a batch into the tally at the head of `state`, and write its records into `history`.

    A `scraped` series has a steady pace, and may come from several servers.
    """
    rows = np.arange(len(values))
    if in_order and len(times) > 1 and np.any(times[1:] < times[:-1]):
        rows = np.argsort(times, kind="mergesort")
    return _admit(state, rows, values, times, missing, now, in_order, counter, scraped, history)


@compiled()
def _admit(
    state: Buffer,
    rows: NDArray[np.intp],
    values: Floats,
    times: Floats,
    missing: int,
    now: float,
    in_order: bool,
    counter: bool,
    scraped: bool,
    history: Buffer,
) -> Admitted:
    tally: Record = viewed(state, TALLY)[0]
    out = np.empty((4, len(values)))
    records: Record = viewed(history, RECORD)
    count = absent = late = future = 0
    for row in rows:
        value, time = values[row], times[row] if len(times) else np.nan
        timed = not np.isnan(time)
        tally.unheard += 1
        if not np.isfinite(value):
            absent += 1
            if not (in_order and time < tally.watermark):  # a gap sent again is the same gap
                tally.position += 1
                if scraped:  # the next reading may be another server's, of another total
                    tally.total = np.nan
            continue
        if time > now + _FUTURE:
            future += 1
            continue
        if (
            timed
            and in_order
            and not (is_new_scrape(tally, time, now) if scraped else is_new(tally, time, now))
        ):
            late += 1
            if time == tally.watermark and value == (tally.total if counter else tally.last_value):
                tally.unheard = 0  # a retry, which has now caught up
            continue
        tally.position, tally.last_seen = tally.position + 1, now
        if counter:
            clock = time if timed else float(tally.position)
            rise, elapsed = value - tally.total, clock - tally.total_time
            tally.total, tally.total_time, value = value, clock, rise / elapsed
            if not (rise >= 0 and elapsed > 0 and np.isfinite(value)):
                continue  # a first reading, or the first after a reset, has no rate
        time = time if timed else now
        out[VALUE, count], out[TIME, count] = tally.last_value, tally.last_time = value, time
        out[POSITION, count], out[ROW, count] = tally.position - 1, row
        record = records[count]
        record.value, record.time, record.deviation = value, time, np.nan
        record.position = (tally.position - 1) % TIMED + (TIMED if timed else 0)
        count, tally.unheard = count + 1, 0
    tally.observations, tally.kept = tally.observations + count, tally.kept + count
    tally.missing, tally.non_finite = tally.missing + missing, tally.non_finite + absent - missing
    tally.duplicate_or_late, tally.future = tally.duplicate_or_late + late, tally.future + future
    if len(values):
        tally.last_sent = now
    if count < len(values):
        out = out[:, :count].copy()
    return Admitted(out, absent - missing, late, future)


def admitted(
    state: Buffer, batch: Batch, now: float, in_order: bool, counter: bool
) -> tuple[Floats, Buffer]:
    """The rows and the records that `admit` makes of a batch."""
    history = np.zeros(len(batch.values) * RECORD_SIZE, np.uint8)
    values, times = batch.values, batch.times
    rows = admit(state, values, times, batch.missing, now, in_order, counter, False, history).rows
    return rows, history[: rows.shape[1] * RECORD_SIZE]
