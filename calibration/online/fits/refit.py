"""A stream's own fits: the first after its warm-up, routine ones, and new baselines.

A fit is slow, so it comes in two parts. `plan` reads a copy of the stream and may run anywhere.
`install` is quick, and puts the plan in force at whatever index the stream has reached by then.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.engine.detector import Detector
from calibration.engine.program import Program
from calibration.formats.records import RECORD, Buffer
from calibration.group import running
from calibration.online.fits import fitting, learning, manage, verdicts
from calibration.online.fits.fitting import Fit
from calibration.online.fits.learning import Model
from calibration.online.ingest import coverage, watch
from calibration.online.ingest.kernel import MOST_EVENTS
from calibration.online.state import alarms, schedule
from calibration.online.state.history import History
from calibration.online.state.pending import Pending
from calibration.online.state.problems import OF_A_FIT, Problem
from calibration.online.state.profile import Profile
from calibration.online.state.settings import TAIL, Settings
from calibration.online.state.stream import Event, Step, Stream
from calibration.result import Calibration

# An incident is remembered for this many observations after the history has lost it, for its excerpt.
_EXCERPT = 24
# Rows from which a group's trackers are made again.
_GROUP_TAIL = 96


@dataclass(frozen=True)
class Watched:
    """A stream taken through stored observations, just as if they were arriving."""

    profile: Profile
    history: History
    model: Model = field(default_factory=Model)
    state: Buffer | None = None
    events: tuple[Event, ...] = ()

    @property
    def calibration(self) -> Calibration | None:
        return self.model.calibration


@dataclass(frozen=True)
class Plan:
    """What was worked out from the stream when its profile was `seen`."""

    seen: Profile
    settings: Settings
    outcome: Fit | Watched

    @property
    def crowded(self) -> bool:
        """Whether some of its alarms may have to be announced first."""
        return isinstance(self.outcome, Watched) and len(self.outcome.events) > MOST_EVENTS

    @property
    def needs(self) -> int:
        """How many of the history's latest records, at least, `install` must be given; -1 for all."""
        return (
            -1 if isinstance(self.outcome, Watched) else _GROUP_TAIL if self.seen.has_rows else TAIL
        )


def plan(profile: Profile, settings: Settings, history: History, model: Model, now: float) -> Plan:
    if profile.version:
        return Plan(profile, settings, fitting.made(profile, settings, history, model))
    fresh = profile.with_alarms(count=profile.alarms.count - profile.alarms.announced, announced=0)
    watched = catch_up(Watched(fresh, history), settings, now)
    recent = watched.history.between(oldest(watched.profile, history.end), history.end)
    return Plan(profile, settings, replace(watched, history=recent))


def install(stream: Stream, made: Plan, latest: History, now: float) -> Step:
    """Put a plan in force, unless the stream has moved on in a way that outdates it."""
    program: Program | None
    profile, tally, outcome = stream.profile, stream.tally, made.outcome
    if _outdated(made, profile):
        return Step(stream)
    if isinstance(outcome, Fit):
        old = (stream.program, stream.running) if stream.program else None
        profile, state, events = _apply(profile, made.settings, outcome, old, latest, now)
        program = outcome.calibration.detector.program if outcome.calibration else stream.program
        kept = (
            min(tally.kept, latest.end - oldest(profile, latest.end))
            if profile.fit.tracked
            else tally.kept
        )
        profile = _with_places_freed(profile, outcome, latest, stream)
        stream = Stream(profile, stream.restated(tally._replace(kept=kept), state), program)
        stream = coverage.counted(stream)
        return _keeping(Step(stream, events=events, forget=tally.kept - kept), outcome)
    events = tuple(event for event in outcome.events if event.number >= profile.alarms.count)
    # Observations may have changed these while the first fit was under way.
    live = {
        name: getattr(profile, name) for name in ("problems", "absent_since", "unit", "members")
    }
    problem = next((each for each in outcome.profile.problems if each.code in OF_A_FIT), None)
    others = {name: getattr(profile.alarms, name) for name in ("silent", "outside", "last_outside")}
    profile = replace(outcome.profile, **live).with_alarms(**others)
    profile = profile.after_fit(problem)
    state = None if outcome.state is None else outcome.state.copy()
    program = outcome.calibration.detector.program if outcome.calibration else None
    rest = latest.between(outcome.history.end, latest.end)
    if program and state is not None:
        state = program.widened(state, len(profile.members))
        profile, more = watch.detect(profile, program, state, rest, now)
        events += more
    records = np.concatenate([outcome.history.records, rest.records], dtype=RECORD)
    stream = Stream(profile, stream.restated(tally._replace(kept=len(records)), state), program)
    stream = coverage.counted(stream)
    return _keeping(Step(stream, None, events, records.tobytes(), tally.kept), outcome)


def _outdated(made: Plan, profile: Profile) -> bool:
    """Alarms since a plan was made outdate only a new baseline, and a first fit whose numbers they took."""
    seen, outcome = made.seen, made.outcome
    if (profile.epoch, profile.version, profile.edits) != (seen.epoch, seen.version, seen.edits):
        return True
    if isinstance(outcome, Watched):
        return (
            profile.alarms.count - profile.alarms.announced
            != seen.alarms.count - seen.alarms.announced
        )
    return profile.marks.verdicts != seen.marks.verdicts or (
        bool(outcome.baseline) and _identity(profile) != _identity(seen)
    )


def _identity(profile: Profile) -> tuple[str, str | None] | None:
    return (profile.incident["id"], profile.incident.get("verdict")) if profile.incident else None


def announce(stream: Stream, made: Plan) -> Step:
    """Raise the next of a backlog's alarms, while they are too many to come with `install`.

    The answer says whether any were. A plan that is made again has the same alarms.
    """
    profile, outcome, most = stream.profile, made.outcome, MOST_EVENTS
    if isinstance(outcome, Fit) or _outdated(made, profile):
        return Step(stream, False)
    if outcome.profile.alarms.count <= (end := profile.alarms.count + most):
        return Step(stream, False)
    events = tuple(event for event in outcome.events if profile.alarms.count <= event.number < end)
    profile = profile.with_alarms(count=end, announced=profile.alarms.announced + most)
    return Step(Stream(profile, stream.state), True, events)


def _with_places_freed(profile: Profile, found: Fit, latest: History, stream: Stream) -> Profile:
    """Without the members that have left, unless they have been heard of again since the fit began."""
    if not (found.left and profile.is_group) or latest.start > found.end:
        return profile
    heard = Pending.of(stream.pending, len(profile.members)).clocks["last"] >= latest.times[0]
    left = set(found.left) - set(
        np.flatnonzero(heard | np.isfinite(latest.rows).any(axis=0)).tolist()
    )
    members = tuple("" if i in left else name for i, name in enumerate(profile.members))
    staying = {i: i for i, name in enumerate(members) if name}
    kept = verdicts.moved(profile.marks.verdicts, staying, 0)
    return replace(profile, members=members).with_marks(verdicts=kept)


def _keeping(step: Step, outcome: Fit | Watched) -> Step:
    step.calibration = outcome.calibration
    step.memory, step.excerpts = outcome.model.memory, outcome.model.excerpts
    return step


def oldest(profile: Profile, index: int) -> int:
    """The first index that the history must hold."""
    return (profile.refits.learnt_to if profile.fit.tracked else index) - profile.options.capacity


def catch_up(
    start: Watched,
    settings: Settings,
    now: float,
    progress: Callable[[float], None] = lambda share: None,
    hurried: bool = False,
) -> Watched:
    """Take a stream through the rest of its history, with each fit made the moment that it is due.

    The library, replay and a backlog all come this way, so they give the same alarms. If it is `hurried`,
    fits are further apart, and the last is at the history's end.
    """
    profile, history, model, state = start.profile, start.history, start.model, start.state
    index, events = history.start if state is None else watch.reached(state), start.events
    while index < history.end or schedule.is_due(profile, index):
        profile = schedule.hurried(profile, history.end) if hurried else profile
        running = (model.detector.program, state) if model.detector and state is not None else None
        if schedule.is_due(profile, index):
            first = oldest(profile, index)
            first = first if profile.version else min(first, index - settings.longest_warmup)
            past = history.between(first, index)
            fit = fitting.made(profile, settings, past, model)
            profile, state, ended = _apply(profile, settings, fit, running, past, now)
            events += ended
            model = replace(fit.model, calibration=fit.calibration) if fit.calibration else model
            continue
        if running and profile.is_group:
            coming = history.between(index, schedule.next_fit(profile) or history.end)
            profile = coverage.with_new_members(profile, running[0], coming)
        stop = min(schedule.next_fit(profile) or history.end, history.end)
        if running:
            once = (
                profile.options.adapt and profile.options.incidents
            )  # an event moves the next fit
            profile, more = watch.detect(profile, *running, history.between(index, stop), now, once)
            events, stop = events + more, watch.reached(running[1])
        index = stop
        progress((index - history.start) / len(history.records))
    return Watched(profile, history, model, state, events)


def failed_plan(profile: Profile, settings: Settings, end: int, problem: str) -> Plan:
    """The plan for a fit that could not be made, which says so and puts off the next."""
    return Plan(profile, settings, Fit(end, None, problem=Problem("fit_failed", problem)))


def _apply(
    profile: Profile,
    settings: Settings,
    found: Fit,
    old: tuple[Program, Buffer] | None,
    history: History,
    now: float,
) -> tuple[Profile, Buffer | None, tuple[Event, ...]]:
    """The profile and the detector's state with a fit in force after the history's last record."""
    index = history.end
    if found.calibration is None:
        learnt_to = None if found.problem else found.end
        profile = schedule.not_fitted(profile, settings.longest_warmup, index, learnt_to)
        return profile.after_fit(found.problem), old[1] if old else None, ()
    events: tuple[Event, ...] = ()
    if profile.incident and profile.incident.get("verdict") == "false":
        profile, events = alarms.resolved(
            profile, "dismissed", index - 1, float(history.times[-1]), now
        )
        old = None
    elif found.baseline:
        level, time = found.calibration.detector.conditioning.location, float(history.times[-1])
        more = {} if profile.is_group else {"baseline": level}
        profile, events = alarms.resolved(profile, "new_baseline", index - 1, time, now, **more)
        profile, old = (
            profile.with_marks(baselines=(*profile.marks.baselines, found.baseline)),
            None,
        )
    earliest, marks = found.end - settings.capacity - _EXCERPT, profile.marks
    profile = profile if profile.version else profile.with_alarms(counted_from=index)
    profile = manage.fitted(profile, settings, found.calibration, index, found.end).with_marks(
        episodes=tuple(episode for episode in marks.episodes if episode[1] > earliest),
        baselines=tuple(baseline for baseline in marks.baselines if baseline[0] > earliest),
    )
    if settings.adapt or profile.version == 1:  # any other fit has only heeded a verdict
        profile = replace(profile, coverage=replace(profile.coverage, usual=found.usual))
        profile = profile.after_fit(found.problem)
    return profile, resumed(profile, settings, found.calibration.detector, history, old), events


def resumed(
    profile: Profile,
    settings: Settings,
    detector: Detector,
    history: History,
    old: tuple[Program, Buffer] | None,
) -> Buffer:
    """A new detector's state after the history's last record."""
    index = history.end
    start = index - (_GROUP_TAIL if profile.has_rows else min(TAIL, settings.capacity))
    if detector.conditioning.tracking or profile.has_rows:
        start = max([start] + [since for since, _, _ in profile.marks.baselines])
    last = history.between(start, index)
    kept = last.watched
    clock, held = last.clock(detector.program)[kept], learning.in_alarm(profile, last)[kept]
    if profile.has_rows:
        rows = last.pairs if profile.compares else last.rows
        return running.resume(detector, index, rows[kept], clock, held, old)
    return detector.resume(index, last.values[kept], clock, learning.spans(held), old)
