"""What a tracked stream says of itself: what it has learnt, and what its promise rests on."""

import numpy as np

from calibration.baseline.bins import Bins
from calibration.baseline.rhythm import Rhythm
from calibration.engine.conditioning import RADIUS_SIGMAS
from calibration.engine.cycle import Cycle
from calibration.engine.tracking import Tracking
from calibration.terms.calendar import DAY
from calibration.terms.false_alarms import Level
from calibration.terms.quantities import amount, in_words, level_amount, rounded
from calibration.terms.report import ConditioningReport, Report, SampleReport, TargetReport
from calibration.terms.spec import Spec
from calibration.threshold.promise import promise


def report(
    spec: Spec,
    level: Level,
    size: int,
    tracking: Tracking,
    bins: Bins,
    rhythm: Rhythm | None,
    targets: list[TargetReport],
) -> Report:
    scale = tracking.radius / RADIUS_SIGMAS
    real = tracking.step is None or level.interval is not None
    learnt = ["counter"] * tracking.rate + ["trend"] * bool(tracking.slope)
    what = "rate" if tracking.rate else "level"
    said = [
        f"The usual {what} is {level_amount(tracking.level, scale)}, give or take {amount(scale)}."
    ]
    if tracking.rate:
        said.insert(0, "This is a running total, so its rate is watched.")
    if tracking.slope:
        pace = (
            f"{amount(abs(tracking.slope) * DAY)} a day"
            if real
            else f"{amount(abs(tracking.slope) * (tracking.step or 1))} an observation"
        )
        said.append(f"It {'rises' if tracking.slope > 0 else 'falls'} by {pace}.")
    shaped = [
        cycle for cycle in tracking.cycles if any(map(any, cycle.offsets)) and not cycle.monthly
    ]
    for cycle in shaped:
        name, length = _named(cycle, tracking, real)
        low, high = (
            level_amount(tracking.level + end(cycle.table[..., 0]), scale)
            for end in (np.min, np.max)
        )
        learnt += ["daily cycle"] * (name == "weekly cycle" and len(cycle.offsets[0]) > 1) + [name]
        said.append(f"It follows a cycle of {length}, between {low} and {high}.")
    if any(any(map(any, cycle.above + cycle.below)) for cycle in tracking.cycles):
        learnt.append("noise by phase")
        said.append("It strays further at some times than at others, which is allowed for.")
    if tracking.month_cycle:
        learnt.append("days of the month")
        said.append("Some days of the month are unlike the others.")
    if rhythm:
        learnt.append("switching")
        said.append(f"It jumps about every {level.span(rhythm.usual)}.")
    span = len(bins) * bins.width
    unseen = [name for name, days in (("a whole day", 1), ("a whole week", 7)) if span < days * DAY]
    period = shaped[0].period * len(shaped[0].kinds) if shaped else None
    conditioning = ConditioningReport(
        summary=" ".join(said),
        location=tracking.level,
        scale=scale,
        season_seconds=period if real else None,
        season_observations=period and period / _spacing(tracking, level),
        learnt=learnt,
        not_yet_seen=unseen if real else [],
    )
    return Report(
        rule=spec.rule,
        false_alarm=promise(spec, level, size),
        conditioning=conditioning,
        targets=targets,
        sample=SampleReport(size=size, skipped={}),
        warnings=[],
    )


def _spacing(tracking: Tracking, level: Level) -> float:
    return tracking.step or level.interval or 1.0


def _named(cycle: Cycle, tracking: Tracking, real: bool) -> tuple[str, str]:
    """A cycle's name, and its period in words."""
    period = cycle.period * len(cycle.kinds)
    if not real:
        words = f"{rounded(period / (tracking.step or 1))} observations"
        return f"cycle of {words}", words
    names = {DAY: "daily cycle", 7 * DAY: "weekly cycle"}
    return names.get(period, f"cycle of {in_words(period)}"), in_words(period)
