"""The paper's increment for a tracked stream's lasting changes, solved on the stream's own sample.

Each dictionary is one or two ramps, so no single value counts for much, however far it goes.
"""

from typing import NamedTuple

import numpy as np

from calibration.engine.dictionaries import Dictionary
from calibration.increment import solvers
from calibration.increment.solvers import Increment
from calibration.terms import ranks, tuning
from calibration.terms.distribution import Floats, Law

# A sample keeps one value in so many. It is prime, so that no job is always or never in it.
STRIDE = 7
# A share of each feature's own variance and shift, added to F so that it always has an inverse.
_RIDGE = 0.01
# A level is one that a stream holds if this many stretches of so many kept values had it as their median.
_HELD, _STRETCH = 3, 5


class Solved(NamedTuple):
    """An increment, and the `size` of its target: a shift, a factor, or where a step begins."""

    dictionary: Dictionary
    increment: Increment
    size: float

    @property
    def gain(self) -> float:
        """The increment's mean after the change, and minus its mean before."""
        return self.increment.theta0 * self.increment.J / 2

    def __call__(self, x: Floats) -> Floats:
        return self.increment(self.dictionary(x))


def shift(sample: Law, size: float, grain: float) -> Solved | None:
    """For the sample slid by `size`. Under one step of `grain`, only that share of its values slide."""
    step = float(np.copysign(max(abs(size), grain), size))
    near, median, far = sample.quantiles([0.1, 0.5, 0.9])[:: 1 if size > 0 else -1]
    # A sample of N cannot show that a value is rarer than 1 in N + 1.
    before = sample.plus([median + step], 1 / (sample.size + 1))
    after = before.plus(before.values + step, before.weights * size / step)
    return _solved(before, after, [near, median + step / 2, far + step], size)


def noise(moves: Law, factor: float) -> Solved | None:
    """For moves from one value to the next that are `factor` times as large."""
    median, far = moves.quantiles([0.5, 0.9])
    after = Law(moves.values * factor, moves.weights, moves.size)
    return _solved(moves, after, [0, median * np.sqrt(factor), far * max(factor, 1)], factor)


def step(kept: Floats, side: int, grain: float, strictness: float) -> Solved | None:
    """For a move beyond the range of these values, which are in order, and beyond any level that they
    hold. `strictness` is 1 at a level of a million."""
    _HELD, _STRETCH = getattr(tuning, "HS", (4, 3))
    stretches = (side * kept[len(kept) % _STRETCH :]).reshape(-1, _STRETCH)
    if len(stretches) < 4 * _HELD:
        return None
    levels, sample = np.sort(stretches)[:, _STRETCH // 2], Law.of(kept)
    low, median, high = side * sample.quantiles([0.05, 0.5, 0.95])[::side]
    margin = tuning.STEP_MARGIN * max(
        high - low, min(grain, abs(median) or grain), tuning.LEAST_RANGE * abs(median)
    )
    # Noise alone makes neighbouring stretches differ as much as those further apart.
    further, nearer = (
        ranks.median(np.abs(levels[lag:] - levels[:-lag])) for lag in (20 // _STRETCH, 1)
    )
    drift = (
        tuning.STEP_DRIFTS
        * np.sqrt(strictness)
        * (further - 0.75 * nearer)
        * (0.8 + 20 / len(levels) * 5 / _STRETCH * 0.8)
    )
    edge = max(
        max(high, np.sort(levels)[-_HELD])
        + max(margin, 1.1 * grain * (grain < abs(median) or not median)),
        median + drift,
    )
    after = Law(sample.values + side * (edge + margin - low), sample.weights, sample.size)
    return _solved(sample, after, [side * (edge - margin), side * (edge + margin)], side * edge)


def _solved(before: Law, after: Law, knots: list[float], size: float) -> Solved | None:
    """F K = Y. A ramp that would count a larger change for less is left out. None if the laws are alike."""
    knots = sorted(set(map(float, knots)))
    if len(knots) < 2:
        return None
    dictionary = Dictionary("spline", len(knots) - 1, knots=tuple(knots))
    phi = dictionary(before.values)
    (u0, C0), (u1, C1) = before.moments(phi), after.moments(dictionary(after.values))
    Y, F = u1 - u0, C0 + C1
    F += np.diag(_RIDGE * (np.diag(F) + Y**2) + 1e-12)
    if np.abs(Y).max() < 1e-6:
        return None
    if (wrong := np.linalg.solve(F, Y) * Y.sum() < 0).any():
        return _solved(before, after, knots[1:] if wrong[0] else knots[:-1], size)
    return Solved(dictionary, solvers.normal(phi, before.weights, u0, F, Y, before.size), size)
