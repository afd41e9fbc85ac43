"""Observations in, a new state and events out."""

from typing import NamedTuple

import numpy as np

from calibration.kernel import Buffer
from calibration.program import Program, Resolution
from service.errors import UnavailableError
from service.monitor import admission, alarms
from service.monitor.admission import POSITION, RECORD_SIZE, TALLY, TALLY_SIZE, TIME, VALUE
from service.monitor.stream import Event, Json, Profile, Step, Stream
from service.observations import Batch, Floats

# A learning stream keeps all that it is sent, to be monitored once it has a detector.
LONGEST_BACKLOG = 1_000_000
# The history is cut back only when this many records are over, to spread the cost.
_SLACK = 64


class Intake(NamedTuple):
    """What became of a batch."""

    accepted: int
    missing: int
    non_finite: int
    duplicate_or_late: int
    future: int
    alarms: list[Json]


def observe(stream: Stream, batch: Batch, now: float) -> Step:
    profile, state, program = stream
    state = state.copy()
    first, _, kept = stream.counts
    if program is None and kept >= LONGEST_BACKLOG:
        raise UnavailableError(
            f"Stream {profile.name!r} has {kept:,} observations waiting for its first calibration. "
            "Send this again shortly."
        )
    rows, history, non_finite, late, future = admission.admit(
        state, batch.values, batch.times, batch.missing, now, profile.in_order, profile.counter
    )
    count, forget = rows.shape[1], 0
    events: tuple[Event, ...] = ()
    if count and profile.silent:
        profile, events = alarms.heard(profile, "recovered", first, float(rows[TIME, 0]), now)
    if count and program:
        detector_state = state[TALLY_SIZE:]
        profile, found = detect(profile, program, detector_state, rows, history, first, now)
        events += found
        if kept + count > profile.capacity + _SLACK:
            forget = kept + count - profile.capacity
            state[:TALLY_SIZE].view(TALLY)["kept"] = profile.capacity
    raised = [event.alarm for event in events if event.type == "alarm.raised"] if events else []
    answer = Intake(count, batch.missing, non_finite, late, future, raised)
    if forget > kept:  # part of this very batch is too old to keep
        history, forget = history[(forget - kept) * RECORD_SIZE :], kept
    return Step(Stream(profile, state, program), answer, events, history.tobytes(), forget)


def detect(
    profile: Profile,
    program: Program,
    state: Buffer,
    rows: Floats,
    history: Buffer,
    first: int,
    now: float,
) -> tuple[Profile, tuple[Event, ...]]:
    """Run the detector over admitted rows from index `first`, updating `state` and `history`."""
    values, times = rows[VALUE], rows[TIME]
    trace = np.zeros((2 * len(program.names) + 1, len(values)))
    found = program.advance(
        state, values, times, rows[POSITION] if program.by_position else times, trace
    )
    admission.annotate(history, trace, program.heights, profile.offset)
    events: list[Event] = []
    for each in found:
        row = each.index - first
        if isinstance(each, Resolution):
            reason: alarms.Reason = "superseded" if each.superseded else "recovered"
            profile, ended = alarms.resolved(profile, reason, each.index, float(times[row]), now)
            events += ended
        else:
            value, time = float(values[row]), float(times[row])
            baseline = program.baseline(rows[POSITION if program.by_position else TIME, row])
            profile, event = alarms.raised(profile, each, value, baseline, time, now)
            events.append(event)
    return profile, tuple(events)
