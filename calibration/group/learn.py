"""One step in a group's learning: its memory and its latest rows in, a detector out.

As for a stream, new rows are first judged by the detector that was in force, so the peaks that set the
thresholds are those of rows that it had not seen.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from calibration.engine import members as compiled
from calibration.engine.conditioning import Conditioning
from calibration.engine.detector import Detector
from calibration.engine.panel import Member, Panel
from calibration.engine.relevance import Relevance
from calibration.group import agreement, lanes, members
from calibration.group.memory import GroupMemory, Record
from calibration.group.survey import SETTLING, SIZE_VARIANCE, likeness, survey
from calibration.result import Calibration
from calibration.terms import tuning
from calibration.terms.calendar import DAY, calendar_of
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.false_alarms import level_of
from calibration.terms.report import ConditioningReport, Report, SampleReport, TargetReport
from calibration.terms.sample import SMALLEST_SAMPLE
from calibration.terms.spec import Spec
from calibration.threshold import like
from calibration.threshold.peaks import Peaks
from calibration.threshold.promise import promise
from calibration.training import Prepared, Training

# Rows in which an incident's first moves are taken in.
_ONSET = tuning.MEMBER_SPAN
# Pooled channels grow with the members, so their peaks are taken afresh if those change by this share.
_TURNOVER = 0.15


@dataclass(frozen=True)
class Rows:
    """The rows to learn, with a column for each member and NaN for a gap. `counters` marks the columns that
    are known to be running totals, and `labelled` the rows of a known incident."""

    values: Floats
    counters: np.ndarray
    labelled: np.ndarray | None = None


def learn(
    spec: Spec,
    training: Training,
    rows: Rows,
    before: tuple[Detector, GroupMemory] | None = None,
    adapting: bool = True,
) -> tuple[Calibration, GroupMemory]:
    """The next detector and memory. The training set's series gives only the rows' times and positions."""
    level = level_of(spec, training.series.interval, adapting)
    data = Prepared(spec, training, level, calendar_of(spec, training.series.times, adapting))
    old = before[0].conditioning.panel if before else None
    fresh = slice(len(rows.values) - training.fresh if old else SETTLING, None)
    calm = data.incident == 0
    present = calm & (np.arange(len(calm)) >= max(training.since, SETTLING))
    present = present if present.sum() >= SMALLEST_SAMPLE // 3 else np.ones(len(calm), bool)

    found, records = _expected(data, rows, old, before[1].members if before else {})
    panel = Panel(tuple(found), old.following if old else 0.0)
    own = _survey(data, panel, rows.values, showing=True)[1]
    independent = members.independent(own[present, compiled.DEVIATION], spec.side) and (
        not old or old.independent
    )
    following = 1 / tuning.MEMBER_SPAN if adapting and not independent else 0.0
    if following != panel.following:
        own = _survey(data, replace(panel, following=following), rows.values, showing=True)[1]
    # Once an incident's moves are known, the channels of members that wander show ordinary life again.
    lasted = np.arange(len(calm)) - np.maximum.accumulate(np.where(calm, np.arange(len(calm)), -1))
    ordinary = calm | ((lasted > _ONSET) & (following > 0))
    still_open, any_out = not (calm[-1] or training.settling), False
    for i, member in enumerate(found):
        record = records[member.column]
        new = fresh if len(record.calm) else slice(SETTLING, None)
        records[member.column] = record = members.with_peaks(
            record, own[new, :, i], ordinary[new], spec.side
        )
        # An open incident must not become the scale of the members that are out, or it would seem over.
        if still_open and members.is_out(member, record, own[-lasted[-1] :, :, i]):
            any_out = True
        else:
            found[i] = members.scaled(member, record, own[present, :, i], spec.side)
    if rows.labelled is not None:
        found = _weighed(found, own[:, compiled.DEVIATION], present, rows.labelled)
    found, weights, held_out = agreement.fitted(
        found, own[:, compiled.PLAIN], present & (not spec.side)
    )
    panel = Panel(tuple(found), following, independent, weights)

    comparable = before and old and old.independent == independent and (old.weights or not weights)
    if comparable and before and old and abs(len(found) / before[1].size - 1) <= _TURNOVER:
        peaks, size = before[1].peaks, before[1].size
        paths = lanes.paths(_survey(data, old, rows.values)[0])
    else:
        peaks, size, fresh = Peaks.empty(len(lanes.KINDS)), len(found), slice(SETTLING, None)
        paths = lanes.paths(_survey(data, panel, rows.values)[0])
        paths[-1] = held_out
    paths[-1] *= (lasted <= _ONSET) & (
        not training.settling
    )  # members disagree for as long as one is out
    peaks = peaks.spanning(len(calm[fresh]), 7 * DAY / data.spacing)
    peaks = peaks.plus(paths[:, fresh], (data.incident * ~ordinary)[fresh])

    held = lanes.limit(before[0].lanes, "shift", level) if before and any_out else np.inf
    leaping = any(map(members.leaps, records.values()))
    built = lanes.build(
        peaks.without(training.confirmed), level, independent, leaping, bool(weights), held
    )
    conditioning = _conditioning(data, panel)
    if rows.labelled is not None or (
        before and any(lane.name == like.LIKE for lane in before[0].lanes)
    ):
        built += likeness(conditioning, level, rows.values, data.given_clock, ~calm)
    made, targets = zip(*built, strict=True)
    detector = Detector(
        conditioning,
        made,
        spec.rule,
        level.prior,
        spec.after_alarm,
        2 * level.quiet,
        Relevance.of(spec),
        level.arl0,
    )
    report = _report(data, panel, peaks.observations, list(targets))
    return Calibration(detector, report), GroupMemory(peaks, size, records)


def _expected(
    data: Prepared, rows: Rows, old: Panel | None, kept: dict[int, Record]
) -> tuple[list[Member], dict[int, Record]]:
    """The members that have enough values, each with what it had and what is now expected of it."""
    known, found, records = {each.column: each for each in old.members} if old else {}, [], {}
    for column, values in enumerate(np.ascontiguousarray(rows.values.T)):
        was, record = known.get(column), kept.get(column, Record())
        before = (was.tracking, record.memory) if was and record.memory else None
        if learnt := members.expected(data, values, bool(rows.counters[column]), before):
            tracking, memory = learnt
            if not was or was.tracking.rate != tracking.rate:
                was, record = Member(column, tracking), Record()
            found.append(replace(was, tracking=tracking, block=-1, tolerated=(0.0, 0.0)))
            records[column] = replace(record, memory=memory)
    if not found:
        raise CalibrationError(f"No member has {SMALLEST_SAMPLE} values. Give a longer sample.")
    return found, records


def _conditioning(data: Prepared, panel: Panel) -> Conditioning:
    return Conditioning(calendar=data.calendar if data.timed else None, panel=panel)


def _survey(
    data: Prepared, panel: Panel, rows: Floats, showing: bool = False
) -> tuple[Floats, Floats]:
    own = np.full((len(rows), compiled.SHOWN, len(panel.members)) if showing else (0, 0, 0), np.nan)
    conditioning = _conditioning(data, panel)
    relevance = Relevance(data.spec.side)
    # The row that opens an incident was judged before it was open, and its peak must be the same here.
    held = (data.incident > 0) & np.append(True, data.incident[:-1] > 0)
    return survey(conditioning, relevance, rows, data.given_clock, held, own)[0], own


def _weighed(
    found: list[Member], deviations: Floats, calm: np.ndarray, labelled: np.ndarray
) -> list[Member]:
    """F K = Y for each member's score and its size, taking F as diagonal and leaving out chance."""
    scores = np.nan_to_num(deviations / [member.noise for member in found])
    scores = np.clip(scores, -tuning.MEMBER_CLIP, tuning.MEMBER_CLIP)
    shifts = scores[labelled].mean(axis=0) - scores[calm].mean(axis=0)
    sizes = np.abs(scores[labelled] - shifts).mean(axis=0) - np.abs(scores[calm]).mean(axis=0)
    chance = (np.sqrt(2 * np.log(2 * len(found))) + 0.5) / np.sqrt(labelled.sum())
    shifts *= np.abs(shifts) >= min(chance, np.abs(shifts).max())
    sizes *= np.abs(sizes) > chance * np.sqrt(SIZE_VARIANCE)
    return [
        replace(member, like=shift, like_size=size / SIZE_VARIANCE)
        for member, shift, size in zip(found, shifts.tolist(), sizes.tolist(), strict=True)
    ]


def _report(data: Prepared, panel: Panel, size: int, targets: list[TargetReport]) -> Report:
    trackings = [member.tracking for member in panel.members]
    counts = Counter(
        name
        for each in trackings
        for name, has in (("counter", each.rate), ("trend", each.slope), ("cycle", each.cycles))
        if has
    )
    said = [f"It watches {len(trackings):,} member{'s' * (len(trackings) > 1)}."]
    phrases = {
        "counter": "are watched as rates",
        "trend": "have a trend",
        "cycle": "follow a cycle",
    }
    said += [f"{count:,} {phrases[name]}." for name, count in counts.items()]
    said += ["They are independent from row to row."] * panel.independent
    spans = (("a whole day", DAY), ("a whole week", 7 * DAY))
    unseen = [name for name, span in spans if data.level.interval and size * data.spacing < span]
    conditioning = ConditioningReport(
        summary=" ".join(said), location=0.0, scale=1.0, learnt=list(counts), not_yet_seen=unseen
    )
    return Report(
        rule=data.spec.rule,
        false_alarm=promise(data.spec, data.level, size),
        conditioning=conditioning,
        targets=targets,
        sample=SampleReport(size=size, skipped={}),
        warnings=[],
    )
