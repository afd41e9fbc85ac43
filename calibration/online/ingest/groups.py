"""Rows in, a group's new state and events out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import repeat

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from calibration.formats.records import (
    RECORD,
    RECORD_SIZE,
    TALLY,
    TALLY_SIZE,
    Buffer,
    Record,
)
from calibration.online.ingest import admission, coverage, watch
from calibration.online.ingest.admission import ROW
from calibration.online.ingest.kernel import MOST_EVENTS, SLACK
from calibration.online.ingest.watch import Intake
from calibration.online.state import alarms, schedule
from calibration.online.state.batches import MOST_MEMBERS, Frame
from calibration.online.state.history import History
from calibration.online.state.profile import Profile
from calibration.online.state.stream import Event, Step, Stream
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError

# Values that one commit takes through the detector, so that other streams are not held up.
_AT_ONCE = 100_000
_UNCALIBRATED = "Members that its calibration lacks are not watched. Calibrate it again. One is "


def observe_rows(stream: Stream, sent: Frame, now: float, windows: Floats | None = None) -> Step:
    """Take whole rows, or as many as one commit may. The answer counts rows."""
    profile, columns = joined(stream.profile, sent.names, stream.kept)
    most = _AT_ONCE // len(profile.members) + 1 if stream.program else len(sent.values)
    most = most if profile.options.incidents else min(most, MOST_EVENTS)
    cut = most if len(sent.values) > most else 0
    sent = sent.split(cut, profile.options.in_order)[0] if cut else sent
    rows = widened(sent.values, columns, profile)
    step = take_rows(Stream(profile, stream.state, stream.program), rows, sent.times, now, windows)
    step.answer = structs.replace(step.answer, cut=cut, sorted=profile.options.in_order)
    return step


def joined(before: Profile, names: Sequence[str], kept: int) -> tuple[Profile, NDArray[np.intp]]:
    """As `seated`, for whole rows, which are refused unless all can be watched."""
    profile, columns = seated(before, names, kept)
    if columns.min() < 0:
        raise CalibrationError(f"{_limit(kept)} Split it.")
    if profile.version and not profile.options.adapt and set(names).isdisjoint(before.members):
        raise CalibrationError(
            f"The group was calibrated with none of these members, such as {names[0][:100]!r}. "
            "Check their names, or calibrate it again."
        )
    return profile, columns


def widened(values: Floats, columns: NDArray[np.intp], profile: Profile) -> Floats:
    rows = np.full((len(values), len(profile.members)), np.nan)
    rows[:, columns] = values
    return rows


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
            if profile.version and not profile.options.adapt:
                profile = profile.with_problem("uncalibrated_member", _UNCALIBRATED + names[new[0]])
        if columns.min() < 0:
            said = f"{_limit(kept)} Further ones are not watched."
            profile = (
                profile
                if profile.has("too_many_members")
                else profile.with_problem("too_many_members", said)
            )
    return profile, columns


def _room(kept: int) -> int:
    return min(MOST_MEMBERS, watch.MOST_IN_GROUP // max(kept, 1))


def _limit(kept: int) -> str:
    why = f" while it holds {kept:,} rows" * (_room(kept) < MOST_MEMBERS)
    return f"A group may have {_room(kept):,} members at most{why}."


@lru_cache(256)
def _places(members: tuple[str, ...]) -> dict[str, int]:
    return dict(zip(members, range(len(members)), strict=True))


def admitted(
    state: Buffer, rows: Floats, times: Floats, now: float, in_order: bool
) -> tuple[Intake, Buffer, Floats]:
    """Count rows into the tally at the head of `state`. Gives their records, and the rows' own numbers."""
    finite, records = np.isfinite(rows), np.zeros(len(rows) * RECORD_SIZE, np.uint8)
    # What stands for a row only has to tell a retry from a stopped clock.
    marks = np.where(finite.any(axis=1), np.where(finite, np.arcsinh(rows), 0).sum(axis=1), np.nan)
    missing = int(np.isnan(marks).sum())
    found = admission.admit(state, marks, times, missing, now, in_order, False, False, records)
    count = found.rows.shape[1]
    records = records[: count * RECORD_SIZE]
    records.view(RECORD)["value"] = 0
    return Intake(count, missing, 0, found.late, found.future, []), records, found.rows


def take_rows(
    stream: Stream, rows: Floats, times: Floats, now: float, windows: Floats | None
) -> Step:
    """Take rows that have a column for each of the group's members."""
    profile, program, state = stream.profile, stream.program, stream.state.copy()
    answer, records, taken = admitted(state, rows, times, now, profile.options.in_order)
    tally: Record = state[:TALLY_SIZE].view(TALLY)[0]
    profile = watch.with_rejections(
        profile, tally["unheard"], answer.duplicate_or_late, answer.future
    )
    if not answer.accepted:
        return Step(coverage.counted(Stream(profile, state, program)), answer)
    part = replace(
        History.of(records, Stream(profile, state)), rows=rows[taken[ROW].astype(np.intp)]
    )
    profile, events = alarms.silence_ended(
        profile, "recovered", part.start, float(part.times[0]), now
    )
    profile = schedule.timed(profile, part.start, part.times[: len(times)])
    profile = profile if windows is None else watch.mark(profile, part, windows)
    more: tuple[Event, ...] = ()
    forget, capacity = 0, watch.room(stream)
    if program:
        profile = coverage.with_new_members(profile, program, part)
        profile, more = watch.detect(profile, program, state[TALLY_SIZE:], part, now)
        if tally["kept"] > capacity + SLACK:
            forget, tally["kept"] = int(tally["kept"]) - capacity, capacity
    answer.alarms.extend(event.alarm for event in more if event.type == "alarm.raised")
    stream = coverage.noted(Stream(profile, state, program), part)
    return Step(
        stream, answer, events + more, part.records.tobytes(), forget, rows=part.stored_rows()
    )
