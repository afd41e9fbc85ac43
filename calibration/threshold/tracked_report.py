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

_FEWEST_BINS = 7  # a slow stream has one value in each
_MARGIN = 0.03  # of the range seen, by which a fitted curve may pass it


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
    shaped = [
        cycle for cycle in tracking.cycles if any(map(any, cycle.offsets)) and not cycle.monthly
    ]
    usual, long_range = _usual(tracking, bins)
    said = [f"The usual {what} is {level_amount(usual, scale)}, give or take {amount(scale)}."]
    if tracking.rate:
        said.insert(0, "This is a running total, so its rate is watched.")
    if tracking.slope:
        pace = (
            f"{amount(abs(tracking.slope) * DAY)} a day"
            if real
            else f"{amount(abs(tracking.slope) * (tracking.step or 1))} an observation"
        )
        said.append(f"It {'rises' if tracking.slope > 0 else 'falls'} by {pace}.")
    for cycle in shaped:
        name, length = _named(cycle, tracking, real)
        ends = long_range if cycle is tracking.long_cycle else _range(usual, cycle)
        low, high = (level_amount(end, scale) for end in ends)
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
        location=usual,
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


def _usual(tracking: Tracking, bins: Bins) -> tuple[float, tuple[float, float]]:
    """The usual level, and the range of the long cycle.

    A young model may take part of a cycle for a trend, and so hold a level that the stream never
    had. If it lies outside what the last turn held, that turn's own figures are given.
    """
    cycle = tracking.long_cycle
    low, high = _range(tracking.level, cycle)
    turn = cycle.period * len(cycle.kinds) if cycle else DAY
    last = slice(0 if tracking.month_cycle else -max(round(turn / bins.width), _FEWEST_BINS), None)
    seen = np.array([bins.mean, bins.low, bins.high])[:, last]
    means, lows, highs = seen[:, np.isfinite(seen[0])]
    margin = _MARGIN * (highs.max() - lows.min()) + 1e-6 * abs(high) if len(means) else 0.0
    if not len(means) or lows.min() - margin <= low <= high <= highs.max() + margin:
        return tracking.level, (low, high)
    return float(means.mean()), (float(means.min()), float(means.max()))


def _range(level: float, cycle: Cycle | None) -> tuple[float, float]:
    offsets = cycle.table[..., 0] if cycle else np.zeros(1)
    return level + float(offsets.min()), level + float(offsets.max())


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
