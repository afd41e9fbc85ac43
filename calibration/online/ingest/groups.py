"""Rows in, a group's new state and events out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import repeat

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from calibration.formats.records import (
    RECORD_SIZE,
    TALLY,
    TALLY_SIZE,
    Buffer,
    Record,
)
from calibration.online.ingest import admission, bounds, coverage, ratios, watch
from calibration.online.ingest.admission import ROW
from calibration.online.ingest.kernel import MOST_EVENTS, SLACK
from calibration.online.ingest.watch import Intake
from calibration.online.state import alarms, schedule
from calibration.online.state.batches import MOST_MEMBERS, Batch, Frame
from calibration.online.state.history import History
from calibration.online.state.profile import Profile
from calibration.online.state.stream import Step, Stream
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError

# Values that one commit takes through the detector, so that other streams are not held up.
_AT_ONCE = 100_000
_UNCALIBRATED = "Members that its calibration lacks are not watched. Calibrate it again. One is "


def observe_rows(
    stream: Stream, given: Batch | Frame, now: float, windows: Floats | None = None
) -> Step:
    """Take whole rows, or as many as one commit may. The answer counts rows."""
    if isinstance(given, Batch) and windows is None and (step := ratios.one(stream, given, now)):
        return step
    sent = ratios.as_rows(given)
    profile = ratios.checked(stream.profile, sent, stream.counts[0])
    profile, columns = joined(profile, sent.names, stream.kept)
    most = _AT_ONCE // len(profile.members) + 1 if stream.program else len(sent.values)
    most = most if profile.options.incidents else min(most, MOST_EVENTS)
    most = min(most, 6 * MOST_EVENTS) if profile.options.bounds else most
    cut = most if len(sent.values) > most else 0
    if cut:
        ratios.divided(sent)  # a bad value further on must refuse these too
        sent = sent.split(cut, profile.options.in_order)[0]
    if (gone := sent.ended and profile.remote) != (profile.absent_since is not None):
        profile = replace(profile, absent_since=now if gone else None)
    rows, out_of = widened(sent, columns, profile)
    stream = Stream(profile, stream.state, stream.program)
    step = take_rows(stream, rows, sent.times, now, windows, out_of)
    step.answer = structs.replace(step.answer, cut=cut, sorted=profile.options.in_order)
    return step


def joined(before: Profile, names: Sequence[str], kept: int) -> tuple[Profile, NDArray[np.intp]]:
    """As `seated`, for whole rows, which are refused unless all can be watched."""
    profile, columns = seated(before, names, kept)
    if columns.min() < 0:
        raise CalibrationError(f"{_limit(kept)} Split it.")
    if _is_fixed(profile) and set(names).isdisjoint(before.members):
        raise CalibrationError(
            f"The group was calibrated with none of these members, such as {names[0][:100]!r}. "
            "Check their names, or calibrate it again."
        )
    return profile, columns


def widened(
    sent: Frame, columns: NDArray[np.intp], profile: Profile
) -> tuple[Floats, Floats | None]:
    """The rows with a place for every member, and likewise any denominators."""
    rows = np.full((len(sent.values), len(profile.members)), np.nan)
    rows[:, columns] = ratios.divided(sent)
    if not profile.ratios:
        return rows, None
    out_of = np.full(rows.shape, np.nan)
    out_of[:, columns] = sent.out_of
    return rows, out_of


def seated(profile: Profile, names: Sequence[str], kept: int) -> tuple[Profile, NDArray[np.intp]]:
    """The profile with any new members in it, and each name's column: -1 where there is no room.

    A new member takes a place in each of the rows that are `kept`.
    """
    columns = np.fromiter(map(_places(profile.members).get, names, repeat(-1)), np.intp, len(names))
    if len(new := np.flatnonzero(columns < 0)):
        members = list(profile.members)
        free = [i for i, name in enumerate(members) if not name]
        for i, column in zip(
            new.tolist(), [*free, *range(len(members), _room(kept))], strict=False
        ):
            members[column : column + 1], columns[i] = [names[i]], column
        if tuple(members) != profile.members:
            profile = replace(profile, members=tuple(members))
            if _is_fixed(profile):
                profile = profile.with_problem("uncalibrated_member", _UNCALIBRATED + names[new[0]])
        if columns.min() < 0:
            said = f"{_limit(kept)} Further ones are not watched."
            profile = (
                profile
                if profile.has("too_many_members")
                else profile.with_problem("too_many_members", said)
            )
    return profile, columns


def _is_fixed(profile: Profile) -> bool:
    """Whether it can watch only the members that it was calibrated with."""
    return bool(profile.version) and not (profile.options.adapt or profile.compares)


def _room(kept: int) -> int:
    return min(MOST_MEMBERS, watch.MOST_IN_GROUP // max(kept, 1))


def _limit(kept: int) -> str:
    why = f" while it holds {kept:,} rows" * (_room(kept) < MOST_MEMBERS)
    return f"A group may have {_room(kept):,} members at most{why}."


@lru_cache(256)
def _places(members: tuple[str, ...]) -> dict[str, int]:
    return dict(zip(members, range(len(members)), strict=True))


def admitted(
    profile: Profile, state: Buffer, rows: Floats, out_of: Floats | None, times: Floats, now: float
) -> tuple[Intake, History, Floats]:
    """Count rows into the tally at the head of `state`. Gives their history, and the rows' own numbers."""
    finite, records = np.isfinite(rows), np.zeros(len(rows) * RECORD_SIZE, np.uint8)
    # What stands for a group's row only has to tell a retry from a stopped clock, in any order of members.
    marks = np.fmax.reduce(np.where(finite, rows, np.nan), axis=1)
    missing, in_order = int(np.isnan(marks).sum()), profile.options.in_order
    found = admission.admit(state, marks, times, missing, now, in_order, False, False, records)
    taken = found.rows[ROW].astype(np.intp)
    part = History.of(records[: len(taken) * RECORD_SIZE], Stream(profile, state))
    part.records["value"] *= not profile.is_group
    part = replace(part, rows=rows[taken], out_of=None if out_of is None else out_of[taken])
    return Intake(len(taken), missing, 0, found.late, found.future, []), part, found.rows


def with_room(stream: Stream) -> Buffer:
    """A copy of its state, in which the detector has room for every member."""
    if not (stream.program and stream.program.compared):
        return stream.state.copy()
    running = stream.program.widened(stream.running, len(stream.profile.members))
    return np.concatenate([stream.state[:TALLY_SIZE], running, stream.pending])


def take_rows(
    stream: Stream,
    rows: Floats,
    times: Floats,
    now: float,
    windows: Floats | None,
    out_of: Floats | None = None,
) -> Step:
    """Take rows that have a column for each of the group's members."""
    profile, program, state = stream.profile, stream.program, with_room(stream)
    answer, part, _ = admitted(profile, state, rows, out_of, times, now)
    tally: Record = state[:TALLY_SIZE].view(TALLY)[0]
    # A ratio that has nothing to count, as at night, is still being heard.
    tally["unheard"] *= not (profile.ratios and answer.missing)
    profile = watch.with_rejections(
        profile, tally["unheard"], answer.duplicate_or_late, answer.future
    )
    if not answer.accepted:
        return Step(coverage.counted(Stream(profile, state, program)), answer)
    profile, events = alarms.silence_ended(
        profile, "recovered", part.start, float(part.times[0]), now
    )
    profile = schedule.timed(profile, part.start, part.times[: len(times)])
    profile = profile if windows is None else watch.mark(profile, part, windows)
    profile, more = bounds.checked(profile, part, now)
    forget, capacity = 0, watch.room(stream)
    if program:
        profile = coverage.with_new_members(profile, program, part)
        profile, found = watch.detect(profile, program, Stream(profile, state).running, part, now)
        more += found
        if tally["kept"] > capacity + SLACK:
            forget, tally["kept"] = int(tally["kept"]) - capacity, capacity
    answer.alarms.extend(event.alarm for event in more if event.type == "alarm.raised")
    stream = coverage.noted(Stream(profile, state, program), part)
    return Step(
        stream, answer, events + more, part.records.tobytes(), forget, rows=part.stored_rows()
    )
