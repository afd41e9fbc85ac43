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


def shift(sample: Law, size: float, resolution: float) -> Solved | None:
    """For the sample slid by `size`. Under one step of `resolution`, only that share of its values slide."""
    step = float(np.copysign(max(abs(size), resolution), size))
    shares = np.array([0.1, 0.5, 0.9, 0.995])
    near, median, far, furthest = sample.quantiles(shares if size > 0 else 1 - shares)
    # A sample of N cannot show that a value is rarer than about 3 in N.
    before = sample.plus([median + step], 3 / (sample.size + 3))
    after = before.plus(before.values + step, before.weights * size / step)
    knots = [near, median + step / 2, far + step, furthest + 1.5 * step]
    return _solved(before, after, knots[int(near == far) :], size)


def noise(moves: Law, factor: float) -> Solved | None:
    """For moves from one value to the next that are `factor` times as large."""
    median, far = moves.quantiles([0.5, 0.9])
    after = Law(moves.values * factor, moves.weights, moves.size)
    return _solved(moves, after, [0, median * np.sqrt(factor), far * max(factor, 1)], factor)


def step(
    kept: Floats, week: Floats, side: int, resolution: float, strictness: float
) -> Solved | None:
    """For a move beyond the range of the `kept` values, which are in order, and beyond any level that they
    hold. So that a quick stream's nights and days are in its range, `week` has the lowest and the highest
    value of each bin of a longer time. `strictness` is 1 at a level of a million."""
    levels = np.sort((side * kept[len(kept) % 3 :]).reshape(-1, 3))[:, 1]
    if len(levels) < 5 * tuning.HELD:
        return None
    sample = Law.of(kept)
    low, median, high = side * sample.quantiles([0.05, 0.5, 0.95])[::side]
    if week.size:
        least, most = side * week[::side]
        low, high = min(low, ranks.quantile(most, 0.05)), max(high, ranks.quantile(least, 0.95))
    margin = tuning.STEP_MARGIN * max(high - low, tuning.LEAST_RANGE * abs(median))
    margin = max(
        margin, 1.1 * min(resolution, abs(median) / 2 or resolution)
    )  # a coarse gauge may tick
    # Noise alone makes neighbouring stretches differ as much as those further apart.
    further, nearer = (ranks.median(np.abs(levels[lag:] - levels[:-lag])) for lag in (7, 1))
    doubt = 1 + 5 * tuning.HELD / len(levels)
    drift = tuning.STEP_DRIFTS * doubt * np.sqrt(strictness) * (further - 0.75 * nearer)
    held = max(high, np.sort(levels)[-tuning.HELD])
    edge = max(held + margin, median + drift)
    # What is never negative cannot fall further than to nothing, however far it rises.
    if side < 0 <= kept.min() and resolution < -held / 2 > -edge:
        edge, margin = held / 2, min(margin, -held / 4)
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
