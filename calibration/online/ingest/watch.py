"""Observations in, a new state and events out."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from msgspec import Struct, structs

from calibration.engine import events as engine
from calibration.engine.program import Alarm, Program, Progress, views
from calibration.formats.records import (
    RECORD,
    RECORD_SIZE,
    TALLY_SIZE,
    Buffer,
)
from calibration.group import running
from calibration.online.ingest import bounds
from calibration.online.ingest.clock import MOST_REJECTED
from calibration.online.ingest.kernel import MOST_EVENTS, take, traced
from calibration.online.state import alarms, schedule, severity
from calibration.online.state.batches import Batch
from calibration.online.state.history import UNDER_MAINTENANCE, History
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Event, Step, Stream
from calibration.terms.distribution import Floats
from calibration.terms.tuning import QUIET

# A learning stream keeps all that it is sent, to be monitored once it has a detector.
LONGEST_BACKLOG = 1_000_000
_GROUP_STRETCH = 512
# A tracked stream whose fits fall this far behind loses the oldest of what it has not learnt.
# A group counts its members' values.
_UNLEARNT, MOST_IN_GROUP = 200_000, 20_000_000
_LEARNING = Program(np.empty(0, np.uint8), (), (), np.empty(0), 0.0, False)


class Intake(Struct, frozen=True, gc=False):
    """What became of a batch, or with `cut` of that many of its values, `sorted` first or not."""

    accepted: int
    missing: int
    non_finite: int
    duplicate_or_late: int
    future: int
    alarms: list[Json]
    cut: int = 0
    sorted: bool = False

    @property
    def skipped(self) -> int:
        return self.missing + self.non_finite + self.duplicate_or_late + self.future


def summed(intakes: list[Intake]) -> Intake:
    accepted = missing = non_finite = late = future = 0
    for each in intakes:
        accepted += each.accepted
        missing += each.missing
        non_finite += each.non_finite
        late += each.duplicate_or_late
        future += each.future
    alarms = [alarm for each in intakes for alarm in each.alarms]
    return Intake(accepted, missing, non_finite, late, future, alarms)


def observe(stream: Stream, batch: Batch, now: float, windows: Floats | None = None) -> Step:
    """Take a batch. `windows` has a row (start, end) for each time of maintenance."""
    profile, program, state = stream.profile, stream.program, stream.state.copy()
    if batch.unit and not profile.unit:
        profile = replace(profile, unit=batch.unit)
    judging, records = (
        program if program and windows is None else _LEARNING,
        np.zeros(len(batch.values) * RECORD_SIZE, np.uint8),
    )
    taken = take(
        state,
        batch.values,
        batch.times,
        batch.missing,
        now,
        profile.options.in_order,
        profile.options.counter,
        profile.scraped,
        room(stream),
        judging.buffer,
        judging.by_position,
        records,
    )
    count, forget, found = taken.accepted, taken.stored_too_old, taken.events
    more: tuple[Event, ...] = ()
    if windows is not None:
        part = History.of(records[: count * RECORD_SIZE], Stream(profile, state))
        profile = mark(profile, part, windows)
        if program:
            profile, more = detect(profile, program, state[TALLY_SIZE:], part, now)
        records = part.records.view(np.uint8)
    outside: tuple[Event, ...] = ()
    if profile.options.bounds:
        part = History.of(records[: count * RECORD_SIZE], Stream(profile, state))
        profile, outside = bounds.checked(profile, part, now)
    if max(len(found or more), len(outside)) > MOST_EVENTS:
        # Skipped values come between, so the cut is never later than that event.
        cut = found[-1].row if found and not outside else len(batch.values) // 2
        step = observe(stream, batch.split(cut, profile.options.in_order)[0], now, windows)
        if not step.answer.cut:
            step.answer = structs.replace(step.answer, cut=cut, sorted=profile.options.in_order)
        return step
    history = records.tobytes()[taken.new_too_old * RECORD_SIZE : count * RECORD_SIZE]
    if profile.refits.warm_at is not None and len(batch.times):
        times = records.view(RECORD)["time"][:count]
        profile = schedule.timed(profile, stream.counts[0], times)
    answer = Intake(count, batch.missing, taken.non_finite, taken.late, taken.future, [])
    if taken.unheard >= MOST_REJECTED or profile.problems:
        profile = with_rejections(profile, taken.unheard, taken.late, taken.future)
    stays_gone = profile.absent_since is not None and taken.late == len(batch.values)
    gone = stays_gone or (batch.ended and profile.remote)
    if gone != (profile.absent_since is not None):
        profile = replace(profile, absent_since=now if gone else None)
    stream = Stream(profile, state, program)
    if not (found or more or outside or (count and (profile.alarms.silent or profile.incident))):
        return Step(stream, answer, (), history, forget)
    part = History.of(records[: count * RECORD_SIZE], stream)
    profile, events = alarms.silence_ended(
        profile, "recovered", part.start, float(part.times[0]), now
    )
    if judging is program:
        profile, more = _as_events(profile, judging, state[TALLY_SIZE:], found or [], part, now)
    more = more + outside if windows is not None else outside + more
    answer.alarms.extend(event.alarm for event in more if event.type == "alarm.raised")
    return Step(Stream(profile, state, program), answer, events + more, history, forget)


def room(stream: Stream) -> int:
    """How many observations its history may hold, or -1 for all."""
    profile = stream.profile
    return (
        profile.options.capacity + _unlearnt(profile) * profile.fit.tracked
        if stream.program
        else -1
    )


def is_full(stream: Stream) -> bool:
    """Whether it has as many observations waiting for its first calibration as it may."""
    profile = stream.profile
    most = max(_unlearnt(profile), profile.refits.due or 0) if profile.is_group else LONGEST_BACKLOG
    return stream.program is None and stream.kept >= most


def _unlearnt(profile: Profile) -> int:
    return MOST_IN_GROUP // len(profile.members) if profile.members else _UNLEARNT


def with_rejections(profile: Profile, unheard: int, late: int, future: int) -> Profile:
    """The profile, saying whether and why the stream's latest values have all been skipped."""
    if unheard < MOST_REJECTED:
        why = None
    elif future:
        why = "Its latest values are all stamped over a year ahead. Correct the sender's clock."
    elif late:
        why = (
            "Its latest values were all skipped as late or repeated. Correct the sender's clock and "
            'reset the stream, or set "order": "arrival".'
        )
    elif profile.version and not profile.has("skipping"):
        why = "Its latest values are all missing or not finite" + (
            ', or falls in a running total. For a gauge, set "counter": false.'
            if profile.options.counter
            else "."
        )
    else:
        return profile
    return profile.with_problem("skipping", why)


def detect(
    profile: Profile, program: Program, state: Buffer, part: History, now: float, once: bool = False
) -> tuple[Profile, tuple[Event, ...]]:
    """Run the detector over stored observations, changing `state` and their records in place.

    With `once` it stops after the first that has an event. The state says how far it came.
    """
    events: tuple[Event, ...] = ()
    watched = part.watched
    edges = [0, *(np.flatnonzero(np.diff(watched)) + 1).tolist(), len(watched)]
    for first, stop in pairwise(edges if len(watched) else ()):
        if not watched[first]:
            program.skip(state, stop - first)
        while (index := reached(state)) < part.start + stop and not (once and events):
            stretch = part.between(index, part.start + stop)
            if once and not profile.has_rows:
                coming = program.advance(
                    state.copy(), stretch.values, stretch.times, stretch.clock(program)
                )
                stretch = stretch.between(index, coming[0].index + 1) if coming else stretch
            profile, more = _advanced(profile, program, state, stretch, now)
            events += more
        if once and events:
            break
    return profile, events


def reached(state: Buffer) -> int:
    """The index of the next observation that a detector's state expects."""
    return int(views(state, 0).now["index"])


def _advanced(
    profile: Profile, program: Program, state: Buffer, part: History, now: float
) -> tuple[Profile, tuple[Event, ...]]:
    """A group goes only as far as its first event, and not so far that looking ahead is wasted."""
    stretch = 1 if profile.incident and profile.is_group else _GROUP_STRETCH
    part = part.between(part.start, part.start + stretch) if profile.has_rows else part
    values = (
        (part.pairs if profile.compares else part.rows).ravel() if profile.has_rows else part.values
    )
    clock, records = part.clock(program), part.records.view(np.uint8)
    found = traced(
        program.buffer,
        state,
        values,
        part.times,
        clock,
        records,
        len(program.names),
        program.rowwise,
    )
    if profile.ratios and not profile.is_group:  # its records hold its values, as any stream's do
        part.records["value"] = part.rows[:, 0]
    return _as_events(profile, program, state, found, part, now)


def mark(profile: Profile, part: History, windows: Floats) -> Profile:
    """Mark the records that lie in windows of maintenance. They bring the next fit no nearer."""
    times = part.times[:, np.newaxis]
    inside = np.any((times >= windows[:, 0]) & (times < windows[:, 1]), axis=1)
    part.records["deviation"][inside] = UNDER_MAINTENANCE
    if not inside.any():
        return profile
    return schedule.unwatched(profile, part.start + int(inside.argmax()), int(inside.sum()))


def _first_suspects(profile: Profile, program: Program, state: Buffer) -> float:
    """In a group's incident: its first suspect's latest value, as that is watched."""
    for first in (profile.incident or {}).get("members", [])[:1]:
        if first["stream"] in profile.members:
            return running.latest(program, state, profile.members.index(first["stream"]))
    return np.nan


def _left_while_out(profile: Profile, program: Program, state: Buffer) -> bool:
    """Whether the first suspect of a group's incident stopped reporting while it was still out."""
    for first in (profile.incident or {}).get("members", [])[:1]:
        if first["stream"] not in profile.members:
            return True
        column = profile.members.index(first["stream"])
        if program.compared:
            return bool(running.compared(program, state)["absent"][column] >= QUIET)
        value = running.last_value(program, state, column)
        return bool(abs(value - first["baseline"]) > abs(first["size"]) / 2)
    return False


def _as_events(
    profile: Profile,
    program: Program,
    state: Buffer,
    found: list[engine.Event],
    part: History,
    now: float,
) -> tuple[Profile, tuple[Event, ...]]:
    """What the loop found in these observations, as events and in the profile."""
    values, times, clock = part.values, part.times, part.clock(program)
    events: list[Event] = []
    done, last = part.start, _first_suspects(profile, program, state)
    for raw in found:
        each = program.event(part.start, raw)
        row = each.index - part.start
        value, time = float(values[row]), float(times[row])
        # A value that supersedes an incident belongs to the next.
        stop = each.index + (isinstance(each, Progress) and each.outcome != "superseded")
        profile, escalated = severity.followed(profile, part.between(done, stop), now, last)
        done = each.index + 1
        events += escalated
        if isinstance(each, Progress):
            profile = alarms.grown(profile, each)
            if profile.incident and each.outcome == "grown":
                alarm, met = severity.graded(profile, profile.incident, -np.inf, now)
                profile = profile.with_alarms(incident=alarm)
                events += [Event("alarm.escalated", alarms.number(alarm), alarm)] * met
            if each.outcome != "grown":
                gone = each.outcome == "recovered" and _left_while_out(profile, program, state)
                reason: alarms.Reason = "gone" if gone else each.outcome
                profile, ended = alarms.resolved(profile, reason, each.index, time, now)
                events += ended
        elif profile.has_rows:
            profile, event = _raised_by_rows(profile, program, state, each, raw, time, now)
        else:
            value, baseline = (
                (raw.change.value, raw.change.baseline)
                if program.tracked
                else (value, program.baseline(clock[row]))
            )
            profile, event = alarms.raised(
                profile, each, bool(raw.lasting), value, baseline, time, now
            )
        if isinstance(each, Alarm):
            alarm = severity.graded(profile, event.alarm, time, now)[0]
            profile = profile.with_alarms(incident=alarm) if profile.incident else profile
            events.append(event._replace(alarm=alarm))
    profile, escalated = severity.followed(profile, part.between(done, reached(state)), now, last)
    return profile, (*events, *escalated)


def _raised_by_rows(
    profile: Profile,
    program: Program,
    state: Buffer,
    alarm: Alarm,
    raw: engine.Event,
    time: float,
    now: float,
) -> tuple[Profile, Event]:
    found = running.suspects(program, state, alarm.target) or [running.Suspect(-1, 0.0, 0.0)]
    members: list[Json] = [
        {
            "stream": profile.members[column],
            "value": value,
            "baseline": usual,
            "size": value - usual,
        }
        | (
            {"count": round(value * out_of, 6), "out_of": out_of}
            if out_of and profile.ratios
            else {}
        )
        for column, value, usual, _, out_of in found
        if column >= 0
    ]
    first = found[0]
    two = program.compared and running.are_two(program, running.compared(program, state))
    alarm = replace(alarm, size=first.value - first.baseline)
    if program.compared:
        target = "up" if alarm.size > 0 else "down"
        began = alarm.index - first.rows + 1
        alarm = replace(alarm, change_index=began, change_timestamp=None, target=target)
    lasting = bool(raw.lasting)
    return alarms.raised(
        profile, alarm, lasting, first.value, first.baseline, time, now, members, two
    )
