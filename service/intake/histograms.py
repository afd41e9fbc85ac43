"""A histogram's buckets: what was added between two readings, and a quantile of that.

Work follows the number of buckets that were sent, whatever their scale and offset.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from operator import lt, sub

from msgspec import Struct

from service.errors import BadInputError

# A reading is stored until the next, which may be far smaller and must still be cheap to take.
_MOST_BUCKETS = 512
_SCALES = range(-10, 21)
_MOST_COUNTED, _FURTHEST = 2**64, 2**31


class Explicit(Struct, array_like=True, tag=0, gc=False):
    bounds: list[float]
    counts: list[int]


class Side(Struct, array_like=True, gc=False):
    """The buckets on one side of zero. The first has the index `offset`."""

    offset: int
    counts: list[int]

    def coarser(self, steps: int) -> "Side":
        """At a scale that is lower by so many steps, each of which joins neighbours."""
        if not (steps and self.counts):
            return self
        first = self.offset >> steps
        counts = [0] * (((self.offset + len(self.counts) - 1) >> steps) - first + 1)
        for index, count in enumerate(self.counts, self.offset):
            counts[(index >> steps) - first] += count
        return Side(first, counts)

    def less(self, earlier: "Side") -> "Side | None":
        counts = list(self.counts)
        for place, count in enumerate(earlier.counts, earlier.offset - self.offset):
            if count:
                if not 0 <= place < len(counts) or counts[place] < count:
                    return None
                counts[place] -= count
        return Side(self.offset, counts)


class Exponential(Struct, array_like=True, tag=1, gc=False):
    scale: int
    zeros: int
    positive: Side
    negative: Side

    def at(self, scale: int) -> "Exponential":
        steps = self.scale - scale
        return Exponential(
            scale, self.zeros, self.positive.coarser(steps), self.negative.coarser(steps)
        )


Buckets = Explicit | Exponential


def explicit(bounds: list[float], counts: list[int]) -> Explicit | None:
    if not counts and not bounds:
        return None
    if len(counts) != len(bounds) + 1 or len(counts) > _MOST_BUCKETS:
        raise BadInputError(
            f"A histogram needs one count more than it has bounds, and {_MOST_BUCKETS} at most."
        )
    if not all(map(lt, [-math.inf, *bounds], bounds)):
        raise BadInputError("A histogram's bounds must rise.")
    _check(counts)
    return Explicit(bounds, counts) if bounds else None


def exponential(scale: int, zeros: int, positive: Side, negative: Side) -> Exponential:
    if scale not in _SCALES or max(abs(positive.offset), abs(negative.offset)) > _FURTHEST:
        raise BadInputError(
            "A histogram's scale must be from -10 to 20, and its offsets of 32 bits."
        )
    _check([zeros, *positive.counts, *negative.counts])
    widest = max(len(positive.counts), len(negative.counts), 1)
    steps = ((widest - 1) // _MOST_BUCKETS).bit_length()
    return Exponential(scale, zeros, positive, negative).at(scale - steps)


def _check(counts: Sequence[int]) -> None:
    if min(counts) < 0 or sum(counts) >= _MOST_COUNTED:
        raise BadInputError("A histogram's counts must be 0 or more, and fit in 64 bits.")


def added(later: Buckets | None, earlier: Buckets | None) -> Buckets | None:
    """What came between two readings, or None if the later does not follow from the earlier."""
    if isinstance(later, Explicit) and isinstance(earlier, Explicit):
        counts = list(map(sub, later.counts, earlier.counts))
        sound = later.bounds == earlier.bounds and min(counts) >= 0
        return Explicit(later.bounds, counts) if sound else None
    if isinstance(later, Exponential) and isinstance(earlier, Exponential):
        if not (earlier.zeros or any(earlier.positive.counts) or any(earlier.negative.counts)):
            return later  # the scale of an empty one means nothing
        scale = min(later.scale, earlier.scale)
        later, earlier = later.at(scale), earlier.at(scale)
        above, below = later.positive.less(earlier.positive), later.negative.less(earlier.negative)
        if above and below and later.zeros >= earlier.zeros:
            return Exponential(scale, later.zeros - earlier.zeros, above, below)
    return None


def quantile(buckets: Buckets, share: float) -> float | None:
    """Interpolated within its bucket. One beyond the last bound is given as that bound."""
    if isinstance(buckets, Explicit):
        counts = buckets.counts
    else:
        counts = [*reversed(buckets.negative.counts), buckets.zeros, *buckets.positive.counts]
    totals = list(accumulate(counts))
    if not (rank := share * totals[-1]):
        return None
    place = bisect_left(totals, rank)
    within = 1 - (totals[place] - rank) / counts[place]
    if isinstance(buckets, Explicit):
        bounds = buckets.bounds
        low = bounds[place - 1] if place else min(bounds[0], 0.0)
        high = bounds[place] if place < len(bounds) and bounds[place] < math.inf else low
        return low + (high - low) * within
    beyond = place - len(buckets.negative.counts)  # the bucket of zeros
    if beyond > 0:
        return _power(buckets.positive.offset + beyond - 1 + within, buckets.scale)
    return -_power(buckets.negative.offset - beyond - within, buckets.scale) if beyond else 0.0


def _power(index: float, scale: int) -> float:
    exponent = math.ldexp(index, -scale)
    return math.exp2(exponent) if exponent < 1024 else math.inf
