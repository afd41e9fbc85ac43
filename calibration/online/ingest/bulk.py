"""Many streams' batches in one compiled call, since Python's cost for each stream is most of bulk ingest.

A bulk write keeps only plain outcomes: every value was taken, and nothing changed but the state and the end
of the history. Any other stream is left as it was, for `watch.observe`, which runs the same code.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled, viewed
from calibration.formats.records import RECORD_SIZE, TALLY, Buffer, Record, record
from calibration.online.ingest.kernel import take
from calibration.online.ingest.watch import LONGEST_BACKLOG, room
from calibration.online.state import schedule
from calibration.online.state.stream import Stream
from calibration.terms.distribution import Floats

_TERMS = record("warm_at", "state_size program_size due room in_order counter scraped by_position")
_NO_PROGRAM: Buffer = np.empty(0, np.uint8)


class Outcome(NamedTuple):
    """Which streams' outcomes were `plain`. For those: each one's state, and its new records."""

    plain: list[bool]
    states: list[Buffer]
    records: list[bytes]


def terms_of(stream: Stream) -> bytes:
    """What a bulk write must know of a stream. It is empty if any value would change the profile."""
    profile, program = stream.profile, stream.program
    if (
        profile.open_alarms
        or profile.options.bounds
        or profile.has("skipping")
        or profile.absent_since is not None
        or profile.has_rows
    ):
        return b""
    warm_at = np.inf if profile.refits.warm_at is None else profile.refits.warm_at
    sizes = len(stream.state), len(program.buffer) if program else 0
    by_position = bool(program and program.by_position)
    flags = profile.options.in_order, profile.options.counter, profile.scraped, by_position
    return np.array(
        [(*sizes, schedule.next_fit(profile) or 0, room(stream), *flags, warm_at)], _TERMS
    ).tobytes()


def observe_bulk(
    streams: Sequence[Stream],
    terms: Sequence[bytes],
    values: Floats,
    times: Floats,
    starts: NDArray[np.intp],
    stops: NDArray[np.intp],
    now: float,
) -> Outcome:
    """Take each stream through the values and times from its start up to its stop."""
    table: Record = np.frombuffer(bytearray().join(terms), _TERMS)
    states = np.concatenate([stream.state for stream in streams])
    programs = np.concatenate([s.program.buffer if s.program else _NO_PROGRAM for s in streams])
    history = np.zeros(int((stops - starts).sum()) * RECORD_SIZE, np.uint8)
    plain = _observe(table, programs, states, values, times, starts, stops, now, history)
    records = history.tobytes()
    return Outcome(
        plain.tolist(),
        # A view would keep all of `states` in memory for as long as one stream is cached.
        [states[a:b].copy() for a, b in _spans(table["state_size"], plain)],
        [records[a:b] for a, b in _spans((stops - starts) * RECORD_SIZE, plain)],
    )


def _spans(sizes: NDArray[np.intp], chosen: NDArray[np.bool_]) -> "zip[tuple[int, int]]":
    ends = np.cumsum(sizes)
    return zip((ends - sizes)[chosen].tolist(), ends[chosen].tolist(), strict=True)


@compiled()
def _observe(
    table: Record,
    programs: Buffer,
    states: Buffer,
    values: Floats,
    times: Floats,
    starts: NDArray[np.intp],
    stops: NDArray[np.intp],
    now: float,
    history: Buffer,
) -> NDArray[np.bool_]:
    plain = np.zeros(len(table), np.bool_)
    for i, terms in enumerate(table):
        start, stop, count = starts[i], stops[i], stops[i] - starts[i]
        state, program = states[: terms.state_size], programs[: terms.program_size]
        records = history[: count * RECORD_SIZE]
        states, programs, history = (
            states[len(state) :],
            programs[len(program) :],
            history[len(records) :],
        )
        tally: Record = viewed(state, TALLY)[0]
        falls_due = tally.observations < terms.due <= tally.observations + count
        if falls_due or not count or (not len(program) and tally.kept >= LONGEST_BACKLOG):
            continue
        taken = take(
            state,
            values[start:stop],
            times[start:stop],
            np.int64(0),  # type: ignore[arg-type]  # for a plain 0, numba would compile it again
            now,
            terms.in_order != 0,
            terms.counter != 0,
            terms.scraped != 0,
            terms.room,
            program,
            terms.by_position != 0,
            records,
        )
        forgets = taken.stored_too_old + taken.new_too_old > 0
        warm = len(times) > 0 and tally.last_time >= terms.warm_at
        plain[i] = taken.accepted == count and taken.events is None and not (forgets or warm)
    return plain
