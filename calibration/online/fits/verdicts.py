"""What users say of alarms, and what that does to a detector.

Verdicts are kept beside a stream's memory and applied after each fit, so any can be taken back.
"""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from calibration.engine.detector import Detector, Lane
from calibration.engine.layout import Channel
from calibration.engine.relevance import Relevance
from calibration.formats.records import EXCERPT, FULL, Record
from calibration.group.survey import likeness
from calibration.online.fits import learning
from calibration.online.fits.learning import Model
from calibration.online.ingest.bounds import BOUNDS
from calibration.online.state import alarms, schedule
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Part, Profile, Verdict
from calibration.online.state.stream import Step, Stream
from calibration.result import Calibration
from calibration.terms.distribution import LARGEST
from calibration.terms.false_alarms import Level
from calibration.terms.report import TargetReport
from calibration.terms.sample import SMALLEST_SAMPLE
from calibration.terms.tuning import MEMBER_CLIP
from calibration.threshold import like

MOST = 64
CONFIRMED = "confirmed"
# The like of a false alarm goes up to this many times as far, and lasts up to this many times as long.
_FURTHER, _LONGER = 1.3, 2.0
# A fixed stream remembers no incidents, so values with a statistic this near its threshold stand for them.
_RISING = 0.7


def verdict_on(
    alarm: Json, true: bool, profile: Profile, history: History, model: Model
) -> Verdict:
    """The alarm's incident in a few numbers, from as much of it as is still kept."""
    ended, start = alarm["resolution"], alarms.onset(alarm, profile)
    # After a restart an alarm has no end, and all that follows it is something else.
    last_row = ended or (None if profile.options.incidents else alarm)
    stop = last_row["index"] + 1 if last_row else history.end
    began, last = (
        datetime.fromisoformat(t).timestamp()
        for t in (alarm["change_timestamp"], (ended or alarm)["timestamp"])
    )
    found = Verdict(alarms.number(alarm), true, (start, stop), (began, max(began, last)))
    if alarm["rule"] in (alarms.SILENCE, BOUNDS):
        return replace(found, span=(0, 0), times=(0.0, 0.0))
    if profile.compares:  # how far apart they were, as a share of the reference
        share = min(abs(alarm["size"]) / max(abs(alarm["baseline"]), 1 / LARGEST), LARGEST)
        return replace(found, share=share)
    if profile.is_group:
        return replace(
            found, parts=tuple(_members(alarm, profile, history.between(start, stop), model))
        )
    if profile.fit.tracked and alarm["target"] in (alarms.STUCK, "stall"):
        return replace(found, wait=stop - alarm["change_index"])
    excerpts: Record = np.frombuffer(model.excerpts, EXCERPT)
    earlier = excerpts["record"]["deviation"][
        (excerpts["index"] >= start) & (excerpts["index"] < min(stop, history.start))
    ]
    seen = np.append(earlier, history.between(start, stop).records["deviation"]).astype(float)
    seen = seen[np.isfinite(seen)] if np.isfinite(seen).any() else np.full(1, alarm["size"])
    lasting = ended["reason"] == "new_baseline" if ended else profile.options.incidents
    area = LARGEST if lasting else float(np.abs(seen).mean()) * (stop - start)
    extremes = np.append(seen, [alarm["size"], alarm["value"] - alarm["baseline"]])
    return replace(
        found,
        parts=(_part(0, extremes, alarm["size"], alarm["target"] in alarms.NOISE),),
        area=area,
    )


def _members(alarm: Json, profile: Profile, part: History, model: Model) -> list[Part]:
    found, values = [], learning.watched_values(model.detector, part)
    for each in alarm["members"]:
        if each["stream"] in profile.members:
            column = profile.members.index(each["stream"])
            seen = values[:, column] - each["baseline"]
            found.append(
                _part(column, np.append(seen[np.isfinite(seen)], each["size"]), each["size"], False)
            )
    return found


def _part(column: int, distances: np.ndarray, size: float, both: bool) -> Part:
    """Only on the alarm's own side, unless it had none."""
    above, below = max(float(distances.max()), 0.0), max(-float(distances.min()), 0.0)
    above, below = (max(above, below),) * 2 if both else (above * (size > 0), below * (size < 0))
    return Part(column, above, below, 0.0 if both else size)


def with_verdict(stream: Stream, alarm: Json, verdict: Verdict | None) -> Step:
    """Record a verdict on an alarm, or with None take it back. The fit that heeds it is due at once."""
    profile, number = stream.profile, alarms.number(alarm)
    others = [each for each in profile.marks.verdicts if each.number != number]
    own = {"verdict": str(verdict.true).lower()} if verdict else {}

    def marked(record: Json) -> Json:
        return {name: each for name, each in record.items() if name != "verdict"} | own

    for kind in ("incident", "silent", "outside"):
        if (own_alarm := getattr(profile.alarms, kind)) and own_alarm["id"] == alarm["id"]:
            alarm, profile = own_alarm, profile.with_alarms(**{kind: marked(own_alarm)})
    profile = profile.with_marks(verdicts=tuple([*others, *filter(None, [verdict])][-MOST:]))
    profile = schedule.judged(profile, stream.counts[0])
    alarm = marked(alarm)
    return Step(Stream(profile, stream.state, stream.program), alarm, log=((number, alarm),))


def moved(kept: tuple[Verdict, ...], places: dict[int, int], by: int) -> tuple[Verdict, ...]:
    """With indices later `by` so many, and each column in its new place. One with no place is dropped."""
    return tuple(
        replace(
            each,
            span=(each.span[0] + by, each.span[1] + by),
            parts=tuple(
                p._replace(column=places[p.column]) for p in each.parts if p.column in places
            ),
        )
        for each in kept
    )


def applied(calibration: Calibration, profile: Profile, history: History) -> Calibration:
    """The calibration with the stream's verdicts in force, and no others."""
    if not profile.marks.verdicts and profile.options.adapt and not profile.is_group:
        return calibration
    detector, report = calibration.detector, calibration.report
    if detector.conditioning.comparison:
        shares = [
            [v.share for v in profile.marks.verdicts if v.true == true] for true in (False, True)
        ]
        tolerated = min(
            _FURTHER * max(shares[0], default=0), min(shares[1], default=np.inf) / _FURTHER
        )
        relevance = replace(detector.relevance, tolerated_share=tolerated)
        return Calibration(replace(detector, relevance=relevance), report)
    asked = report.false_alarm  # which a fit may have taken in place of one that it could not meet
    level = Level(report.rule, asked.arl0, asked.pfa, asked.prior, asked.interval_seconds)
    built = [
        each
        for each in zip(detector.lanes, report.targets, strict=True)
        if each[0].name != CONFIRMED
    ]
    false = [each for each in profile.marks.verdicts if not each.true]
    true = [
        part for each in profile.marks.verdicts if each.true for part in each.parts if part.mean
    ]
    if detector.conditioning.panel:
        detector, more = _for_group(detector, false, true, profile, level, history)
    else:
        detector = replace(detector, relevance=_tolerating(detector.relevance, false, true))
        more = _for_stream(detector, report.targets, true, profile, level, history)
    lanes, targets = zip(*built, *more, strict=True)
    return Calibration(
        replace(detector, lanes=lanes), report.model_copy(update={"targets": list(targets)})
    )


def _heights(false: list[Part], true: list[Part]) -> tuple[float, float]:
    """How far above and below is tolerated: never as far as a confirmed incident went."""
    gone = np.array([(part.above, part.below) for part in false]).reshape(-1, 2)
    reached = np.array([(p.above or np.inf, p.below or np.inf) for p in true]).reshape(-1, 2)
    above, below = np.minimum(
        _FURTHER * gone.max(axis=0, initial=0.0), reached.min(axis=0, initial=np.inf) / _FURTHER
    ).tolist()
    return above, below


def _tolerating(relevance: Relevance, false: list[Verdict], true: list[Part]) -> Relevance:
    areas = np.zeros(2)
    for verdict in false:
        for part in verdict.parts:
            areas = np.maximum(areas, verdict.area * np.sign([part.above, part.below]))
    heights = _heights([part for each in false for part in each.parts], true)
    rise, fall = (_LONGER * areas).tolist()
    wait = _LONGER * max((each.wait for each in false), default=0.0)
    return replace(relevance, heights=heights, areas=(rise, fall), wait=wait)


def _for_stream(
    detector: Detector,
    targets: list[TargetReport],
    true: list[Part],
    profile: Profile,
    level: Level,
    history: History,
) -> list[tuple[Lane, TargetReport]]:
    """A lane for the usual size of the confirmed incidents on the latest one's side."""
    if not true:
        return []
    conditioning, deviations = detector.conditioning, history.records["deviation"].astype(float)
    quiet = history.records["statistics"].max(axis=1, initial=0) < FULL * _RISING
    calm = deviations[np.isfinite(deviations) & quiet & ~learning.in_alarm(profile, history)]
    size = float(np.median([each.mean for each in true if each.mean * true[-1].mean > 0]))
    noise = conditioning.noise
    if len(calm) < SMALLEST_SAMPLE:
        calm = noise * np.resize([-1.0, 1.0], SMALLEST_SAMPLE)
    if not conditioning.tracking:
        clip = abs(size) / noise + 2
        return [like.lane(calm / noise, size / noise, clip, Channel.RESIDUAL, level, CONFIRMED)]
    # The short history hides how the stream bursts and wanders, which its other lanes know.
    limits = {
        lane.channel: (lane.threshold - level.offset) / lane.K[-1]
        for lane in detector.lanes
        if lane.memoryless and lane.name != "dip"
    }
    shift = next((abs(target.shift) for target in targets if target.shift), 0.0)
    lasting, single = max(limits.get(Channel.BURST, 0.0), shift) / 2, limits.get(Channel.SHARP, 0.0)
    # Values that follow one another add up as if they were one, which may well go as far as the reach.
    following = 1 - np.var(np.diff(calm)) / max(2 * float(np.var(calm)), 1e-300)
    lasting = max(lasting, _FURTHER * float(following) * conditioning.tracking.radius)
    size = math.copysign(max(abs(size), 2 * lasting), size)
    clip = 2 * max(abs(size), noise, single)
    return [like.lane(calm, size, clip, Channel.USUAL, level, CONFIRMED, single)]


def _for_group(
    detector: Detector,
    false: list[Verdict],
    true: list[Part],
    profile: Profile,
    level: Level,
    history: History,
) -> tuple[Detector, list[tuple[Lane, TargetReport]]]:
    """A group that was calibrated with labels keeps that incident as the one that it knows."""
    panel, parts = detector.conditioning.panel, [part for each in false for part in each.parts]
    assert panel is not None
    labelled, sizes = (
        any(lane.name == like.LIKE for lane in detector.lanes),
        {p.column: p.mean for p in true},
    )
    members = []
    for member in panel.members:
        own = [[p for p in each if p.column == member.column] for each in (parts, true)]
        tolerated = _heights(*own) if own[0] else (0.0, 0.0)
        shift = float(
            np.clip(sizes.get(member.column, 0.0) / member.noise, -MEMBER_CLIP, MEMBER_CLIP)
        )
        members.append(
            replace(member, tolerated=tolerated, like=member.like if labelled else shift)
        )
    conditioning = replace(detector.conditioning, panel=replace(panel, members=tuple(members)))
    detector, kept = replace(detector, conditioning=conditioning), history.watched
    if labelled or not true:
        return detector, []
    clock, held = history.clock(detector.program)[kept], learning.in_alarm(profile, history)[kept]
    return detector, likeness(conditioning, level, history.rows[kept], clock, held, CONFIRMED)
