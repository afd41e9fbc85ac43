"""Compiled: a batch into a stream's state, and into records of its history."""

from typing import NamedTuple

import numpy as np

from calibration.engine import loop
from calibration.engine.compiling import compiled, inner, viewed
from calibration.engine.events import Event
from calibration.engine.layout import HEADER, parts
from calibration.formats.records import FULL, RECORD, SLOTS, TALLY, TALLY_SIZE, Buffer, Record
from calibration.online.ingest import admission
from calibration.online.ingest.admission import POSITION, TIME, VALUE
from calibration.terms.distribution import Floats

# The history is cut back only when this many records are over, to spread the cost.
SLACK = 64
# Events in one commit. More would hold up every other stream, in the worker and in Redis.
MOST_EVENTS = 500


class Taken(NamedTuple):
    accepted: int
    non_finite: int
    late: int
    future: int
    unheard: int
    stored_too_old: int  # records that the history has no more room for
    new_too_old: int
    events: list[Event] | None


@inner()
def traced(
    program: Buffer,
    state: Buffer,
    values: Floats,
    times: Floats,
    clock: Floats,
    history: Buffer,
    lanes: int,
    rowwise: bool | None,
) -> list[Event]:
    """Advance the detector, and write into each value's history record what it made of it."""
    trace = np.zeros((2 * lanes + 1, len(times)))
    events = loop.advance(program, state, values, times, clock, trace, rowwise)
    count = events[0].row + 1 if rowwise is not None and len(events) else len(times)
    _record(program, state, trace, count, history)
    return events


@compiled()
def _record(program: Buffer, state: Buffer, trace: Floats, count: int, history: Buffer) -> None:
    found, records = parts(program, state), viewed(history, RECORD)
    header, lanes = found.header, len(found.lanes)
    for i in range(count):
        records[i].deviation = min(max(trace[2 * lanes, i], -3e38), 3e38)
    for j in range(lanes):
        slot, scale = min(j, SLOTS - 1), FULL / max(found.lanes[j].threshold, 1e-9)
        for i in range(count):
            share = max((trace[lanes + j, i] - header.offset) * scale, 0.0)
            records[i].statistics[slot] = max(records[i].statistics[slot], int(min(share, 255.0)))
            if header.grouped:
                records[i].value = max(records[i].value, share / FULL)


@compiled()
def take(
    state: Buffer,
    values: Floats,
    times: Floats,
    missing: int,
    now: float,
    in_order: bool,
    counter: bool,
    scraped: bool,
    capacity: int,
    program: Buffer,
    by_position: bool,
    history: Buffer,
) -> Taken:
    """Take a batch into `state`, and its records into `history`. A learning stream has no program.

    It is one call because, for a single observation, entering compiled code costs more than all the
    work done there.
    """
    tally: Record = viewed(state, TALLY)[0]
    stored, over, events = tally.kept, 0, None
    admitted = admission.admit(
        state, values, times, missing, now, in_order, counter, scraped, history
    )
    rows = admitted.rows
    if rows.size and len(program):
        clock = rows[POSITION if by_position else TIME]
        running, lanes = state[TALLY_SIZE:], viewed(program, HEADER)[0].lanes
        found = traced(program, running, rows[VALUE], rows[TIME], clock, history, lanes, None)
        if found:
            events = found[: MOST_EVENTS + 1]
    if capacity >= 0 and tally.kept > capacity + SLACK:
        over, tally.kept = tally.kept - capacity, capacity
    forget = min(over, stored)
    return Taken(
        rows.shape[1],
        admitted.non_finite,
        admitted.late,
        admitted.future,
        tally.unheard,
        forget,
        over - forget,
        events,
    )
