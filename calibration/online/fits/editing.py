"""New settings for a stream that exists. It keeps what it has learnt, its history and its alarms."""

from dataclasses import replace

import numpy as np

from calibration.engine.detector import Lane
from calibration.engine.layout import DECADES
from calibration.engine.relevance import Relevance
from calibration.online.fits import manage
from calibration.online.state import alarms, schedule
from calibration.online.state.profile import Profile, Source
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Event, Step, Stream
from calibration.result import Calibration
from calibration.terms.errors import CalibrationError
from calibration.terms.false_alarms import level_of
from calibration.terms.spec import Spec
from calibration.threshold.promise import promise

# These say what its values or its rows mean, so all that it has learnt depends on them.
_AT_START = ("peers", "counter")
# Of what a fit heeds, a fixed calibration can take these without its sample.
_WITHOUT_SAMPLE = ("false_alarm", "interval", "direction", "least_change", "after_alarm")


def unchangeable(profile: Profile, old: Settings, new: Settings) -> dict[str, str]:
    """The fields in which `new` differs and cannot be put in force, each with the remedy."""
    changed = [name for name in Settings.model_fields if getattr(old, name) != getattr(new, name)]
    found = {
        name: "Delete it, and it starts again with that." for name in changed if name in _AT_START
    }
    if profile.version and not new.adapt:
        refitted = (
            name for name in changed if name in Spec.model_fields and name not in _WITHOUT_SAMPLE
        )
        found |= dict.fromkeys(refitted, "Calibrate it again with a sample, or set adapt.")
    return found


def edited(
    stream: Stream,
    old: Settings,
    new: Settings,
    source: Source,
    fields: tuple[str, ...],
    now: float,
) -> Step:
    """With `new` from that source, under the `fields` that a user has set. A refit puts it in force."""
    profile, index = stream.profile, stream.counts[0]
    for name, remedy in unchangeable(profile, old, new).items():
        raise CalibrationError(f"{name} cannot be changed for this stream. {remedy}")
    if profile.version:  # so that a level which cannot be had is refused now
        level_of(new, profile.fit.interval, new.adapt)
    profile = replace(profile, source=source, edited=fields, pool=new.pool, edits=profile.edits + 1)
    profile = manage.configured(profile, new)
    events: tuple[Event, ...] = ()
    if new.bounds != old.bounds:
        profile, events = alarms.bounds_ended(profile, "recalibrated", index - 1, now)
    if not new.silence:
        profile, ended = alarms.silence_ended(profile, "recalibrated", index, now, now)
        events += ended
    heeded = (*Spec.model_fields, "adapt", "settle", "pool")
    if not profile.version and new.warmup != old.warmup:
        profile = schedule.started(profile, new)
    elif any(getattr(old, name) != getattr(new, name) for name in heeded):
        profile = schedule.judged(profile, index)
    stream = Stream(profile, stream.state, stream.program)
    return Step(stream, stream, events, settings=new)


def without_sample(calibration: Calibration, settings: Settings) -> Calibration:
    """A fixed calibration under settings that may have been edited since it was made.

    Each threshold moves to the height that has the new level's rarity.
    """
    detector, report = calibration.detector, calibration.report
    level = level_of(settings, report.false_alarm.interval_seconds)
    detector = replace(detector, relevance=Relevance.of(settings), after_alarm=settings.after_alarm)
    decades = float(np.log10(level.arl0 / detector.arl0))
    if abs(decades) < 1e-6:
        return Calibration(detector, report)
    lanes = tuple(_moved(lane, decades, detector.offset) for lane in detector.lanes)
    if kind := detector.conditioning.comparison:
        kind = replace(kind, threshold=(lanes[0].threshold - detector.offset) / lanes[0].K[-1])
        detector = replace(detector, conditioning=replace(detector.conditioning, comparison=kind))
    unknown = dict.fromkeys(("expected_delay", "expected_delay_seconds", "delay_bound"))
    said = "Its threshold was moved to this level without the sample."
    targets = [
        target.model_copy(update=unknown | {"threshold": lane.threshold, "summary": said})
        for target, lane in zip(report.targets, lanes, strict=True)
    ]
    update = {"targets": targets, "false_alarm": promise(settings, level, report.sample.size)}
    return Calibration(
        replace(detector, lanes=lanes, arl0=level.arl0), report.model_copy(update=update)
    )


def _moved(lane: Lane, decades: float, offset: float) -> Lane:
    known, height = np.arange(DECADES), lane.threshold - offset
    heights = np.array([height, *lane.rarer]) if lane.rarer else height + np.log(10) * known
    wanted = known + decades
    below, above = np.minimum(wanted, 0), np.maximum(wanted - known[-1], 0)
    found = np.interp(wanted, known, heights) + above * (heights[-1] - heights[-2])
    found *= (heights[1] / height) ** below
    return replace(lane, threshold=float(found[0]) + offset, rarer=lane.rounded(found[1:]))
