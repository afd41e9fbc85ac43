"""Which crossings matter: those on the side asked for, large enough, and unlike an alarm judged false."""

from dataclasses import dataclass

import numpy as np

from calibration.engine.compiling import inner
from calibration.engine.layout import Channel
from calibration.formats.records import Record
from calibration.terms.distribution import Floats
from calibration.terms.spec import Spec

# A change is surely over the least if it has passed it by this many standard errors, or if the excess
# adds up to this many standard deviations.
_SURE, _ENOUGH = 3.5, 10.0
_PASSES, _WAITS, _TOLERATED, _TOO_SMALL = range(4)


@dataclass(frozen=True)
class Relevance:
    """A change must be to this `side` if that is 1 or -1, and over `least` or that share of the baseline.

    A rise, and then a fall, is tolerated while it is within its `heights` and its distances from the
    baseline add up to no more than its `areas`. So is a repeat or a pause of up to `wait` observations,
    and a difference between peers or of a ratio of up to the `tolerated_share`.
    """

    side: int = 0
    least: float = 0.0
    least_share: float = 0.0
    heights: tuple[float, float] = (0.0, 0.0)
    areas: tuple[float, float] = (0.0, 0.0)
    wait: float = 0.0
    tolerated_share: float = 0.0

    @classmethod
    def of(cls, spec: Spec) -> "Relevance":
        least = spec.least_change or 0.0
        if isinstance(least, str):
            return cls(spec.side, least_share=float(least[:-1]) / 100)
        return cls(spec.side, least)


@inner(forceinline=True)
def shown_as(lane: Record) -> int:
    """The channel that says how far a crossing went. A plain value is no distance."""
    plain = lane.memoryless and lane.channel == Channel.PLAIN.value
    return int(Channel.RANGE.value if plain else lane.channel)


@inner()
def _judged(
    header: Record, lane: Record, found: Record, seen: Floats, count: int, value: float
) -> int:
    own = seen[shown_as(lane)]
    deviation = seen[Channel.SHOWN.value if header.tracked else Channel.DEVIATION.value]
    if lane.channel == Channel.REPEATS.value or lane.channel == Channel.WAIT.value:
        return _WAITS if own <= header.wait else _PASSES
    noise = lane.channel == Channel.ROUGHNESS.value or lane.channel == Channel.MOVE.value
    sideless = noise or (lane.rise != lane.fall and not lane.memoryless)
    total = found.size if sideless else abs(found.sum)
    side = own if lane.memoryless else found.sum
    if lane.channel == Channel.SHARP.value:
        total = min(total, abs(seen[Channel.NEAR.value]))
    if header.side * side < 0:
        return _TOO_SMALL
    least = max(header.least, header.least_share * abs(value - deviation))
    if least > 0:
        if total < count * least:
            return _TOO_SMALL
        if total < count * least + header.noise * min(_ENOUGH, _SURE * np.sqrt(count)):
            return _WAITS
    returning = lane.memoryless and header.tracked and abs(deviation) < abs(own) / 2
    first, last = (0, 1) if sideless or returning else (0, 0) if side > 0 else (1, 1)
    height = max(header.heights[first], header.heights[last])
    area = max(header.areas[first], header.areas[last])
    return _TOLERATED if abs(deviation) < height and (lane.memoryless or total <= area) else _PASSES


@inner()
def screen(
    header: Record,
    lanes: Record,
    statistics: Record,
    seen: Floats,
    value: float,
    index: int,
    rest: float,
) -> tuple[bool, bool]:
    """Take back the crossings that do not matter, or not yet.

    Returns whether any is left, and whether a sum's was taken back as the like of a false alarm.
    """
    crossing = tolerated = False
    value = seen[Channel.VALUE.value] if header.tracked else value
    for j in range(len(lanes)):
        found, threshold = statistics[j], lanes[j].threshold
        if found.statistic < threshold:
            continue
        count = 1 if lanes[j].memoryless else index - found.onset + 1
        verdict = _judged(header, lanes[j], found, seen, count, value)
        crossing |= verdict == _PASSES
        tolerated |= verdict == _TOLERATED and not lanes[j].memoryless
        if verdict != _PASSES:
            found.statistic = threshold - 1e-3 * max(abs(threshold), 1.0)
            found.walk = min(found.walk, abs(threshold))
        if verdict == _TOO_SMALL:
            found.statistic, found.walk = rest, 0.0
        if verdict == _TOO_SMALL or (verdict != _PASSES and lanes[j].memoryless):
            found.onset = index + 1
    return crossing, tolerated
