"""Whether a sample bears out the model of independent values, and its lanes' thresholds if not."""

import math
from dataclasses import replace

import numpy as np

from calibration.baseline import dependence
from calibration.baseline.past import Past
from calibration.engine.detector import Detector
from calibration.engine.layout import DECADES
from calibration.increment.lanes import Fitted
from calibration.terms.distribution import Floats
from calibration.terms.false_alarms import Level
from calibration.threshold import rarity
from calibration.threshold.budget import Budget

# A rise at the very end may be a change under way, and is no evidence for this long.
_UNDER_WAY = 300
# Episodes beyond this many, and beyond the promised rate, show that the model is wrong.
_TRUE_INCIDENTS = 3


def looks_independent(fitted: list[Fitted], past: Past, level: Level) -> bool:
    """Whether the lanes' increments pass for independent, and alarms have been as rare as that."""
    if past.episodes > _TRUE_INCIDENTS + 2 * len(past.values) / level.spacing:
        return False
    x = past.innovations
    return all(dependence.clustering(each.lane.increments(x)) == 1 for each in fitted)


def surprises(detector: Detector, budget: Budget) -> bool:
    """Whether the sample's calm stretches go higher than they would one time in a hundred."""
    # Under the model, each further unit of height is e times rarer.
    slack = math.log1p(100 * len(budget.past.values) / budget.run_length)
    allowed = int(len(budget.past.values) / (2 * budget.run_length))
    calm = [_peak(path, allowed, budget.level) for path in _paths(detector, budget)]
    return any(
        peak > lane.threshold - budget.level.offset + slack
        for lane, peak in zip(detector.lanes, calm, strict=True)
    )


def raised(detector: Detector, budget: Budget) -> Detector:
    """The detector, with each threshold raised to where its own lane's history puts it."""
    lanes = []
    for lane, path in zip(detector.lanes, _paths(detector, budget), strict=True):
        offset = budget.level.offset
        by_model = lane.threshold - offset + np.log(10) * np.arange(DECADES)
        heights = np.maximum(rarity.limits_of(np.maximum(path, 0), budget.run_length), by_model)
        threshold = max(lane.threshold, float(heights[0]) + offset)
        lanes.append(replace(lane, threshold=threshold, rarer=lane.rounded(heights[1:])))
    return replace(detector, lanes=tuple(lanes))


def _paths(detector: Detector, budget: Budget) -> Floats:
    """Each lane's statistic over the sample's ordinary rows, with nothing to stop it."""
    if not detector.lanes:
        return np.empty((0, 0))
    past, lanes = budget.past, tuple(replace(lane, threshold=1e300) for lane in detector.lanes)
    paths = replace(detector, lanes=lanes).trace(
        past.values[past.ordinary], past.clock[past.ordinary]
    )
    return paths[0] - budget.level.offset


def _peak(path: Floats, allowed: int, level: Level) -> float:
    """The top of the highest excursion but `allowed`."""
    rests = np.flatnonzero(path <= (0.0 if level.rule == "cusum" else 2.0))
    finished = max(rests[-1] if len(rests) else 0, len(path) - _UNDER_WAY)
    tops = np.maximum.reduceat(path[: finished + 1], np.union1d([0], rests)) if len(path) else [0]
    return float(np.sort(tops)[-1 - min(allowed, len(tops) - 1)])
