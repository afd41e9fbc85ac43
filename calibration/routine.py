"""A refit that only keeps up: the new values join the memory, and the levels follow them.

Solving the increments and the thresholds is most of a refit's cost, and a few more ordinary hours hardly
move them. So they are kept until half of their sample is new, the cycle is due to be folded again, or
something has happened.
"""

import math
from dataclasses import replace

import numpy as np

from calibration import scores
from calibration.baseline.bins import width_for
from calibration.engine.detector import Detector
from calibration.engine.layout import Channel
from calibration.expectation import binned, is_fold_due
from calibration.increment.lasting import Solved
from calibration.increment.solvers import Increment
from calibration.memory import Memory
from calibration.terms import ranks, tuning
from calibration.threshold.peaks import Score
from calibration.threshold.tracked_lanes import CHANNELS
from calibration.training import Prepared

# A shared level moves a little whenever a stream comes or goes.
_SAME_LEVEL = 0.05


def kept_up(
    data: Prepared, detector: Detector, memory: Memory, resolution: float
) -> tuple[Detector, Memory] | None:
    """The next detector and memory, or None if a whole fit is needed."""
    old, fresh = detector.conditioning.tracking, data.training.fresh
    assert old is not None
    young = memory.solved_at < tuning.SAMPLE_SPAN or memory.on_trial
    renewed = memory.learnt + fresh - memory.solved_at > tuning.SAMPLE_SPAN / 2
    # Knots are in the units of the values less the trend, which each fit starts afresh.
    moving = old.slope or memory.gain != 1 or memory.bins.width != width_for(data.spacing)
    eventful = data.incident[-fresh:].any() or data.training.settling or data.training.since > 0
    same_level = math.isclose(data.level.arl0, detector.arl0, rel_tol=_SAME_LEVEL)
    if young or renewed or moving or eventful or not same_level:
        return None
    memory = replace(memory, bins=binned(memory.bins, data, old.quick_cycle, fresh))
    if is_fold_due(memory, old.long_cycle):
        return None

    channels, trackers = data.channels(old, 0)
    odd = data.spec.side * channels[Channel.LEVEL, -fresh:] < -old.radius
    memory = scores.sampled(memory, channels[:, -fresh:], odd)
    quartile = min(ranks.quantile(memory.sample[1], 0.25), old.centre)
    paths = np.fmax(
        scores.paths(channels, data.incident, resolution, data.spec.side, quartile),
        scores.sums(channels, data.incident, _solved(detector)),
    )
    peaks = memory.peaks.spanning(fresh, data.week).plus(paths[:, -fresh:], data.incident)
    tracking = replace(old, level=float(trackers["long"]), centre=float(trackers["centre"]))
    return replace(detector, conditioning=data.conditioning(tracking)), replace(memory, peaks=peaks)


def _solved(detector: Detector) -> dict[Score, Solved]:
    """The increments that its sums run."""
    scores = {score.name.lower(): score for score in CHANNELS}
    return {
        scores[lane.name]: Solved(
            lane.dictionary,
            Increment(np.array(lane.K), lane.k0, lane.theta0, lane.gain / lane.theta0),
            np.nan,
        )
        for lane in detector.lanes
        if lane.name in scores
    }
