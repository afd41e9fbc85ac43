"""A group's lanes, each with its share of the false-alarm level and its limits by rarity."""

from typing import NamedTuple

import numpy as np

from calibration.engine.detector import Lane
from calibration.engine.layout import Channel
from calibration.terms import tuning
from calibration.terms.distribution import Floats
from calibration.terms.false_alarms import Level
from calibration.threshold import rarity
from calibration.threshold.peaks import Peaks
from calibration.threshold.tracked_lanes import Built, memoryless


class _Kind(NamedTuple):
    channel: Channel
    least: float  # its limit is never under what one member gives at about 1.5 usual peaks
    summary: str


# The rows of a group's peaks are in this order.
KINDS = {
    "jump": _Kind(Channel.SHARP, 3, "Members leap from their last few values."),
    "burst": _Kind(Channel.BURST, 1.5, "One member is far out for three rows."),
    "shift": _Kind(Channel.RANGE, 1.5, "One member stays out."),
    "many": _Kind(Channel.MANY, 3, "Many members are a little out."),
    "disagree": _Kind(Channel.ROUGHNESS, 1.5, "Members stop agreeing with each other."),
}


def paths(channels: Floats) -> Floats:
    return channels[[kind.channel for kind in KINDS.values()]]


def limit(lanes: tuple[Lane, ...], name: str, level: Level) -> float:
    """The height of its channel at which a lane alarms."""
    return next(
        (lane.threshold - level.offset) / max(lane.K) for lane in lanes if lane.name == name
    )


def build(
    peaks: Peaks, level: Level, independent: bool, leaping: bool, agreeing: bool, held: float
) -> list[Built]:
    """The limit of `shift`, which says when an open incident ends, goes no higher than it is `held`."""
    found = []
    for heights, (name, kind) in zip(peaks.separate, KINDS.items(), strict=True):
        if (name == "disagree" and not agreeing) or (name == "burst" and independent):
            continue
        # Most incidents on real hosts begin sharply, in several members at once. Among independent
        # members, the log-likelihood ratios over windows find all sooner.
        summed = independent and name in ("shift", "many")
        first = summed if independent else name == "jump"
        share = tuning.GROUP_SHARE / (1 + summed) if first else tuning.LASTING_SHARE
        own, block = heights, peaks.block
        if name != "jump":
            own, block = rarity.independent(own, block)
        # A sum of logarithms has no heavy tail, and nor have the means of members that never leap.
        if summed or name == "jump":
            tails = rarity.LIGHT_TAIL
        elif name == "many":
            tails = rarity.ANY_TAIL if leaping else rarity.LIGHT_TAIL
        else:
            tails = rarity.ANY_TAIL if leaping else rarity.MILD_TAIL
        # Among independent members, what has only just alarmed may well have been false.
        most = 0 if independent else np.inf
        limits = rarity.limits(own, block, level.spacing, share, tails, most_incidents=most)
        limits = np.maximum(limits, kind.least)
        limits *= min(max(held, kind.least) / limits[0], 1.0) if name == "shift" else 1.0
        found.append(memoryless(name, kind.channel, limits, level, kind.summary, 1))
    return found
