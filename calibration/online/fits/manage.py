"""Starting, recalibrating, resetting and ending a stream."""

from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from calibration.engine.relevance import Relevance
from calibration.fit import fit, fit_tracked
from calibration.formats.records import COMPARED, RECORD, TIMED, Record, Tally
from calibration.group import compared
from calibration.group.learn import Rows, learn as learn_group
from calibration.group.memory import GroupMemory
from calibration.online.fits import learning
from calibration.online.ingest import admission, clock, ratios
from calibration.online.ingest.admission import ROW, VALUE
from calibration.online.state import alarms, schedule, severity
from calibration.online.state.batches import MOST_MEMBERS, Batch, Frame
from calibration.online.state.history import History, paired
from calibration.online.state.pending import NOTHING_PENDING
from calibration.online.state.problems import Problem, out_of_range
from calibration.online.state.profile import Coverage, InForce, Marks, Options, Profile, Source
from calibration.online.state.settings import GROUP_HISTORY, Settings, for_group
from calibration.online.state.stream import Event, Step, Stream, packed
from calibration.result import Calibration
from calibration.terms import sample
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.quantities import seconds
from calibration.terms.sample import Series
from calibration.terms.spec import MAX_TARGETS, Target
from calibration.training import Training


@dataclass(frozen=True)
class Calibrated:
    """A user's calibration, and the history that an adapting stream starts with."""

    settings: Settings
    calibration: Calibration
    history: bytes
    memory: bytes = b""
    unit: str = ""
    members: tuple[str, ...] = ()
    rows: tuple[bytes, ...] = ()
    problem: Problem | None = None
    ratios: bool = False


def calibrate(batch: Batch, labels: Floats | None, settings: Settings) -> Calibrated:
    """Fit a user's sample. This takes a second or so."""
    if settings.peers:
        raise CalibrationError("peers is for a group. Send the sample to /v1/groups, or remove it.")
    if batch.out_of is not None:
        return calibrate_group(ratios.as_rows(batch), labels, for_group(settings), alone=True)
    values, times = batch.values, batch.times if len(batch.times) else None
    labels = sample.aligned(labels, "labels", len(values))
    if settings.counter:
        rates = admission.admitted(packed(Tally()), batch, np.inf, in_order=True, counter=True)[0]
        rows = rates[ROW].astype(int)
        values, times = rates[VALUE], None if times is None else times[rows]
        labels = None if labels is None else labels[rows]
    prepared = sample.prepare(values, times, labels)
    if prepared.incident is not None and len(settings.targets or ()) > MAX_TARGETS:
        raise CalibrationError(f"With labels, give at most {MAX_TARGETS} targets.")
    absent = int(np.sum(~np.isfinite(batch.values)))
    skipped = {"missing": batch.missing, "non_finite": absent - batch.missing}
    prepared, memory = replace(prepared, skipped=skipped), b""
    if settings.tracked and prepared.incident is None:
        learnt = fit_tracked(prepared, settings, counter=settings.counter is None)
        calibration, memory = learnt.calibration, learnt.memory.packed()
    else:
        calibration = fit(prepared, settings, adapting=settings.adapt)
    problem = out_of_range(prepared.normal.values)
    if not settings.adapt:
        return Calibrated(settings, calibration, b"", unit=batch.unit, problem=problem)
    if prepared.incident is not None:  # refits have no labels, so the incident joins the targets
        incident = Target(sample=prepared.incident.values.tolist())
        settings = settings.model_copy(update={"targets": [*(settings.targets or ()), incident]})
    records = _as_records(prepared.normal[-settings.capacity :])
    return Calibrated(settings, calibration, records.tobytes(), memory, batch.unit, problem=problem)


def calibrate_group(
    frame: Frame, labels: Floats | None, settings: Settings, alone: bool = False
) -> Calibrated:
    """Fit a user's rows, or `alone` a stream's ratios. Labelled rows are an incident, which it then knows."""
    frame = structs.replace(frame, values=ratios.divided(frame))
    if len(frame.names) > MOST_MEMBERS:
        raise CalibrationError(f"A group may have {MOST_MEMBERS:,} members at most. Split it.")
    present = np.isfinite(frame.values).sum(axis=1) > 0
    # Each row's number stands for it, so that the sample is checked and ordered as a stream's is.
    numbers, times = (
        np.where(present, np.arange(len(present)), np.nan),
        frame.times if len(frame.times) else None,
    )
    marked = sample.prepare(numbers, times, labels)
    series = sample.prepare(numbers, times, None).normal
    rows = frame.values[series.values.astype(np.intp)]
    labelled = np.isin(series.values, marked.incident.values) if marked.incident else None
    training = Training(
        series,
        len(series),
        () if labelled is None else learning.spans(labelled),
        counter=settings.counter is None,
    )
    counted, pairs = frame.out_of is not None, paired(frame.values, frame.out_of)
    memory: GroupMemory | compared.Spreads
    if counted or settings.peers:
        kind, given = (
            learning.comparison(settings, frame.names, rows, counted),
            pairs[series.values.astype(np.intp)],
        )
        calibration, memory = compared.learn(settings, training, given, kind, None, settings.adapt)
    else:
        own = Rows(rows, learning.counters(frame.names, rows, settings), labelled)
        calibration, memory = learn_group(settings, training, own, adapting=settings.adapt)
    normal = marked.normal[-settings.capacity :]
    records, kept = (
        _as_records(normal),
        (pairs if counted else frame.values)[normal.values.astype(np.intp)],
    )
    records["value"] = kept[:, 0] if alone else 0
    return Calibrated(
        settings,
        calibration,
        records.tobytes(),
        memory.packed() if settings.adapt else b"",
        members=frame.names,
        rows=tuple(row.astype("<f8").tobytes() for row in kept),
        problem=out_of_range(rows),
        ratios=counted,
    )


def _as_records(normal: Series) -> Record:
    records: Record = np.zeros(len(normal), RECORD)
    records["value"], records["deviation"] = normal.values, np.nan
    records["time"] = 0 if normal.times is None else normal.times
    records["position"] = normal.positions % TIMED + (0 if normal.times is None else TIMED)
    return records


def start(
    name: str,
    epoch: str,
    labels: dict[str, str],
    settings: Settings,
    now: float,
    source: Source = "default",
) -> Stream:
    """A stream that is to calibrate itself after its warm-up."""
    profile = configured(
        Profile(name, epoch, labels, pool=settings.pool, source=source, remote=bool(labels)),
        settings,
    )
    state = packed(
        Tally(last_seen=now, last_sent=now), NOTHING_PENDING if profile.is_group else None
    )
    return Stream(schedule.started(profile, settings), state)


def recalibrate(stream: Stream, new: Calibrated, now: float) -> Step:
    """Put a user's calibration in force. Counts, alarms and the stream's clock carry on."""
    profile, events = closed(stream, "recalibrated", now)
    tally, seeded = stream.tally, len(new.history) // RECORD.itemsize
    forget = tally.kept if seeded or profile.ratios else 0
    # With no timestamps a counter's clock is its position, which is about to start again.
    timed = tally.total_time in (tally.last_time, tally.watermark)
    if not timed and tally.total_time <= tally.position:
        tally = tally._replace(total_time=tally.total_time - tally.position)
    tally = clock.afresh(tally)._replace(
        position=0, kept=seeded or tally.kept - forget, last_seen=now, last_sent=now
    )
    profile = replace(
        configured(replace(profile, ratios=new.ratios), new.settings),
        members=new.members,
        coverage=Coverage(*[len(new.members)] * 3),
        source="calibration",
        edited=(),
        pool="",
        remote=False,
        absent_since=None,
        problems=tuple(filter(None, [new.problem])),
        unit=new.unit or profile.unit,
        marks=Marks(tally.observations if seeded else profile.marks.seeded_to),
    ).with_alarms(counted=0, counted_from=tally.observations)
    profile = fitted(profile, new.settings, new.calibration, tally.observations, tally.observations)
    program = new.calibration.detector.program
    running = program.start(tally.observations)
    if (
        comparison := new.calibration.detector.conditioning.comparison
    ):  # a ratio's past is its reference
        sample = History.of(new.history, Stream(profile, packed(tally)), new.rows)
        past = comparison.survey(Relevance(), sample.pairs, sample.clock(program)).state.view(
            COMPARED
        )
        states = np.zeros_like(past)
        states[["past_count", "past_total"]] = past[["past_count", "past_total"]]
        running = np.concatenate([running, states.view(np.uint8)])
    state = packed(tally, running)
    if profile.is_group:
        state = np.concatenate([state, NOTHING_PENDING])
    stream = Stream(profile, state, program)
    return Step(
        stream,
        profile,
        events,
        new.history,
        forget,
        new.settings,
        new.calibration,
        memory=new.memory,
        rows=new.rows,
    )


def fitted(
    profile: Profile, settings: Settings, calibration: Calibration, index: int, learnt_to: int
) -> Profile:
    """The profile with a new calibration in force from observation `index`."""
    detector, report = calibration.detector, calibration.report
    tracking, rows = detector.conditioning.tracking, detector.conditioning.takes_rows
    in_force = InForce(
        since=index,
        rule=detector.rule,
        targets=detector.program.names,
        thresholds=detector.program.thresholds,
        offset=detector.offset,
        arl0=report.false_alarm.arl0,
        ordinary=None if rows else detector.conditioning.ordinary,
        interval=report.false_alarm.interval_seconds,
        standing=report.false_alarm.standing,
        learnt=tuple(report.conditioning.learnt),
        not_yet_seen=tuple(report.conditioning.not_yet_seen),
        rate=bool(tracking and tracking.rate),
        tracked=bool(tracking or rows) and settings.adapt,
    )
    profile = schedule.fitted(profile, settings, calibration, index, learnt_to)
    return replace(
        configured(profile, settings) if tracking else profile,
        version=profile.version + 1,
        fit=in_force,
        alarms=replace(profile.alarms, announced=0),
    )


def reset(stream: Stream, now: float) -> Step:
    """Statistics to zero, and open alarms closed."""
    profile, events = closed(stream, "reset", now)
    tally, program = clock.afresh(stream.tally)._replace(last_seen=now), stream.program
    state = stream.restated(tally, program.start(tally.observations) if program else None)
    stream = Stream(profile, state, program)
    return Step(stream, stream, events)


def gone(stream: Stream, now: float) -> Step:
    """Its series has gone away, which ends any incident."""
    profile, tally, state = stream.profile, stream.tally, stream.state
    if profile.incident and stream.program:
        state = stream.restated(tally, stream.program.start(tally.observations))
    profile = replace(profile, absent_since=profile.absent_since or now)
    profile, events = alarms.resolved(profile, "gone", tally.observations - 1, now, now)
    profile, outside = alarms.bounds_ended(profile, "gone", tally.observations - 1, now)
    return Step(Stream(profile, state, stream.program), events=events + outside)


def silenced(stream: Stream, now: float) -> Step:
    """Nothing has come for as long as its settings allow, or since then for long enough to be critical."""
    tally = stream.tally
    if alarm := stream.profile.alarms.silent:
        alarm = severity.made_critical(alarm, now)
        after = Stream(stream.profile.with_alarms(silent=alarm), stream.state, stream.program)
        return Step(after, events=(Event("alarm.escalated", alarms.number(alarm), alarm),))
    last = tally.last_seen if np.isnan(tally.last_time) else tally.last_time
    profile, event = silence_raised(
        stream.profile, tally.observations, last, last + (stream.profile.options.silence or 0), now
    )
    return Step(Stream(profile, stream.state, stream.program), events=(event,))


def silence_raised(
    profile: Profile, index: int, last: float, until: float, now: float
) -> tuple[Profile, Event]:
    """The alarm for a silence from time `last` that is known to have gone on `until` then."""
    profile, event = alarms.silenced(profile, index, last, now)
    alarm = severity.graded(profile, event.alarm, until, now)[0]
    return profile.with_alarms(silent=alarm), event._replace(alarm=alarm)


def delete(stream: Stream, now: float) -> Step:
    return Step(None, None, closed(stream, "deleted", now)[1])


def configured(profile: Profile, settings: Settings) -> Profile:
    options = Options(
        adapt=settings.adapt,
        in_order=settings.order == "timestamp",
        counter=bool(settings.counter),
        peers=settings.peers and profile.is_group,
        incidents=settings.after_alarm == "incident",
        silence=seconds(settings.silence) if settings.silence else None,
        expire=seconds(settings.expire) if settings.expire else None,
        critical=settings.critical,
        bounds=settings.bounds,
        capacity=settings.history or GROUP_HISTORY if profile.ratios else settings.capacity,
    )
    return replace(profile, options=options)


def closed(stream: Stream, reason: alarms.Reason, now: float) -> tuple[Profile, tuple[Event, ...]]:
    last = stream.counts[0] - 1
    profile, silence = alarms.silence_ended(stream.profile, reason, last + 1, now, now)
    profile, incident = alarms.resolved(profile, reason, last, now, now)
    profile, outside = alarms.bounds_ended(profile, reason, last, now)
    return profile.with_problem("skipping", None), silence + incident + outside
