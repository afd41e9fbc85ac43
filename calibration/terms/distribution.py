"""A law is a distribution on finitely many values, to which any sample or target comes down."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from calibration.terms import ranks

Floats = NDArray[np.float64]
Cells = NDArray[np.intp]

# Values are pulled in to this size, so that their sums and squares stay finite.
LARGEST = 1e100
# Values further than this many typical deviations from the median count as if they were that far
# when location and scale are measured. It is 4 sigma on normal data.
_REACH = 4 / 0.6745
# Differences under this share of a value's size are rounding, not signal.
_RESOLUTION = 1e-12
_SMALLEST_SCALE = 1e-100


@dataclass(frozen=True)
class Law:
    """Distinct values in rising order, their probabilities, and the observations behind them."""

    values: Floats
    weights: Floats
    size: float

    @classmethod
    def of(cls, sample: Floats) -> Self:
        values, counts = np.unique(sample, return_counts=True)
        return cls(values, counts / len(sample), len(sample))

    def plus(self, values: ArrayLike, weights: ArrayLike) -> "Law":
        """With so much of its probability handed to these values. Equal values may then stand twice."""
        values, weights = np.append(self.values, values), np.atleast_1d(weights)
        weights = np.append(self.weights * (1 - weights.sum()), weights)
        order = np.argsort(values, kind="stable")
        return Law(values[order], weights[order], self.size)

    def quantiles(self, shares: ArrayLike) -> Floats:
        cell = np.searchsorted(np.cumsum(self.weights), np.asarray(shares) - 1e-12)
        return np.asarray(self.values[np.minimum(cell, len(self.values) - 1)])

    def mixed(self, other: "Law", share: float) -> "Law":
        """This law with `share` of its probability handed to `other`."""
        values, cell = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        weights = np.concatenate([self.weights * (1 - share), other.weights * share])
        return Law(values, totals(cell, weights), self.size)

    def coarse(self, cells: int) -> "Law":
        """Nearly the same law on at most `cells` values, finest in the tails."""
        if len(self.values) <= cells:
            return self
        scores = self.scores()
        cell = ((scores - scores[0]) / (scores[-1] - scores[0]) * (cells - 1)).astype(np.intp)
        weights, sums = totals(cell, self.weights), totals(cell, self.weights * self.values)
        used = weights > 0
        return Law(sums[used] / weights[used], weights[used], self.size)

    def scores(self) -> Floats:
        """The normal score of each value's middle rank."""
        ranks = np.cumsum(self.weights) - self.weights / 2
        return np.asarray(ndtri(np.clip(ranks, 1e-12, 1 - 1e-12)))

    def at_scores(self, scores: Floats) -> Floats:
        """The quantiles that lie at these normal scores."""
        return self.quantiles(ndtr(scores))

    def moments(self, features: Floats) -> tuple[Floats, Floats]:
        """Mean vector and covariance matrix of features given as one row for each value."""
        mean = self.weights @ features
        centred = features - mean
        return mean, (centred.T * self.weights) @ centred

    @property
    def tied(self) -> bool:
        """Whether a few values carry the law, as with counts, flags and coarse rounding."""
        return bool(self.weights.max() >= max(0.2, min(1.0, 2.5 / self.size)))


def totals(cell: Cells, weights: Floats, cells: int = 0) -> Floats:
    """The sum of the weights in each cell."""
    return np.bincount(cell, weights, cells).astype(np.float64, copy=False)


def usual_range(sample: Floats) -> tuple[float, float]:
    """The median, and how far from it a value may lie before it is an outlier.

    Values tied at the median are left out of the typical deviation, which would otherwise be zero
    for flags and rare counts.
    """
    median = ranks.median(sample)
    distance = np.abs(sample - median)
    distance = distance[distance > _RESOLUTION * abs(median)]
    if len(distance) < 3 or len(distance) < len(sample) / 1000:
        return median, float(distance.min()) if len(distance) else 0.0
    return median, _REACH * ranks.median(distance)


def location_and_scale(sample: Floats) -> tuple[float, float]:
    """Mean and standard deviation, with outliers pulled in. The scale is never zero."""
    median, radius = usual_range(sample)
    floor = max(_RESOLUTION * abs(median), _SMALLEST_SCALE)
    if radius == 0:
        return median, floor
    inner = np.clip(sample - median, -radius, radius) / radius
    return median + radius * float(inner.mean()), max(radius * float(inner.std()), floor)
