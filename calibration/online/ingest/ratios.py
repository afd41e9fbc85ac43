"""Counts that come with their denominators, as ratios."""

from dataclasses import replace

import numpy as np

from calibration.formats.records import COMPARED, LANE_STATE, PROGRESS, RECORD_SIZE, TALLY_SIZE
from calibration.online.ingest.admission import POSITION, TIME, admit
from calibration.online.ingest.kernel import traced
from calibration.online.ingest.watch import Intake, room
from calibration.online.state.batches import Batch, Frame, title
from calibration.online.state.profile import Profile
from calibration.online.state.settings import GROUP_HISTORY, TAIL
from calibration.online.state.stream import Step, Stream
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.errors import CalibrationError

# A stream of ratios has rows as a group does, with this one member.
MEMBER = "ratio"
_SIZE = TALLY_SIZE + PROGRESS.itemsize + COMPARED.itemsize


def as_rows(sent: Batch | Frame) -> Frame:
    if isinstance(sent, Frame):
        return sent
    out_of = None if sent.out_of is None else sent.out_of[:, np.newaxis]
    return Frame((MEMBER,), sent.values[:, np.newaxis], sent.times, sent.ended, out_of)


def divided(sent: Frame) -> Floats:
    """The values as they are watched. A denominator of 0 gives none."""
    if sent.out_of is None:
        return sent.values
    if sent.out_of.shape != sent.values.shape:
        raise CalibrationError("out_of must have one denominator for each value.")
    if np.any(sent.out_of < 0) or np.any((sent.values < 0) & (sent.out_of > 0)):
        raise CalibrationError("A value and its out_of are counts, so neither can be negative.")
    with np.errstate(all="ignore"):
        usable = (sent.out_of > 1 / LARGEST) & (np.maximum(sent.out_of, sent.values) < LARGEST)
        return np.where(usable, sent.values / sent.out_of, np.nan)


def checked(profile: Profile, sent: Frame, observations: int) -> Profile:
    """Its first observation says whether it is of ratios, and all others must be of that kind."""
    given = sent.out_of is not None
    if given == profile.ratios or not (given or np.isfinite(sent.values).any()):
        return profile
    if observations or profile.version:
        has, remedy = (
            ("counts with out_of", "Give") if profile.ratios else ("plain values", "Leave out")
        )
        raise CalibrationError(
            f"{title(profile.name)!r} began with {has}. {remedy} out_of, or delete it to start again."
        )
    capacity = GROUP_HISTORY if profile.options.capacity == TAIL else profile.options.capacity
    options = replace(profile.options, capacity=capacity, counter=False)
    return replace(profile, ratios=given, options=options)


def one(stream: Stream, sent: Batch, now: float) -> Step | None:
    """The step for a single count that changes nothing but the state, as most of a query's do; or None.

    It takes a tenth of the time of the general way, which gives the same.
    """
    profile, program = stream.profile, stream.program
    quiet = not (profile.open_alarms or profile.problems or profile.options.bounds or sent.ended)
    if not (program and profile.ratios and quiet and profile.absent_since is None):
        return None
    if stream.state.size < _SIZE + len(program.names) * LANE_STATE.itemsize:  # as after a reset
        return None
    if sent.out_of is None or sent.values.shape != (1,) or sent.out_of.shape != (1,):
        return None
    count, total = sent.values.item(), sent.out_of.item()
    if not (0 <= count < LARGEST and 1 / LARGEST < total < LARGEST and stream.kept < room(stream)):
        return None
    state, record, row = (
        stream.state.copy(),
        np.zeros(RECORD_SIZE, np.uint8),
        np.array([count / total, total]),
    )
    taken = admit(
        state, row[:1], sent.times, 0, now, profile.options.in_order, False, False, record
    ).rows
    clock = taken[POSITION if program.by_position else TIME]
    if not taken.size or traced(
        program.buffer,
        state[TALLY_SIZE:],
        row,
        taken[TIME],
        clock,
        record,
        len(program.names),
        True,
    ):
        return None
    history = row[:1].tobytes() + record.tobytes()[8:]
    answer = Intake(1, 0, 0, 0, 0, [])
    return Step(Stream(profile, state, program), answer, (), history, rows=[row.tobytes()])
