"""The spike target: one value further from the baseline than the level asked for allows."""

import math
from dataclasses import replace

import numpy as np

from calibration.engine.detector import Lane
from calibration.engine.dictionaries import Dictionary
from calibration.engine.layout import DECADES, Channel
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.quantities import amount
from calibration.terms.report import DictionaryReport, TargetReport
from calibration.threshold import rarity
from calibration.threshold.budget import Budget

_DICTIONARY = Dictionary("half_line", 3, LARGEST, exponents=(1.0,), negative_exponents=(1.0,))
_NEAREST = 3.0
# By history, a spike is this many sigmas out at least.
_NEAREST_BY_HISTORY = 5.0


def fit(name: str, budget: Budget, by_model: bool) -> tuple[Lane, TargetReport]:
    """A lane with no memory, whose increment reaches its threshold at the limits."""
    past, level = budget.past, budget.level
    side = budget.spec.side
    run_length = budget.run_length * (1 if side else 2)  # for each side
    belows, aboves = (
        np.array([_extrapolated(sign * past.residuals, run_length * 10**k) for k in range(DECADES)])
        if by_model
        else np.maximum(
            rarity.limits_of(np.maximum(sign * past.residuals, 0), run_length), _NEAREST_BY_HISTORY
        )
        for sign in (-1, 1)
    )
    below, above = float(belows[0]), float(aboves[0])
    height = math.log(budget.run_length)
    threshold, K = (
        height + level.offset,
        (0.0, height / above * (side >= 0), height / below * (side <= 0)),
    )
    lane = Lane(
        name, _DICTIONARY, K, 0.0, 1.0, threshold, channel=Channel.RESIDUAL, memoryless=True
    )
    # The side with the heavier tail gives the rarity, so that it is never overstated.
    growth = np.maximum(aboves / above * (side >= 0), belows / below * (side <= 0))
    lane = replace(lane, rarer=lane.rounded(height * growth[1:]))
    location, scale = past.conditioning.location, past.conditioning.scale
    high, low = amount(above * scale), amount(below * scale)
    said = {
        0: f"{high} above the baseline, or {low} below it,",
        1: f"{high} above the baseline",
        -1: f"{low} below the baseline",
    }
    return lane, TargetReport(
        name=name,
        summary=f"One value more than {said[side]} alarms at once.",
        K=list(K),
        k0=0.0,
        theta0=1.0,
        threshold=threshold,
        expected_delay=1.0,
        expected_delay_seconds=level.interval,
        limits=(location - below * scale, location + above * scale),
        dictionary=DictionaryReport(kind="half_line", order=3),
    )


def _tail(y: Floats, count: int) -> tuple[float, Floats]:
    """The value under the `count` largest, and their excesses over it in rising order."""
    top = np.sort(np.partition(y, -count - 1)[-count - 1 :])
    return float(top[0]), top[1:] - top[0]


def _extrapolated(y: Floats, run_length: float) -> float:
    """The value passed once in `run_length`, by a generalised Pareto tail that errs heavy.

    The tail is fitted to the quartiles of the largest values, so a few wild ones do not move it.
    """
    count = int(min(3 * math.sqrt(len(y)), len(y) / 4))
    start, excesses = _tail(y, count)
    rarity = max(count * run_length / len(y), 1.0)
    half, far = np.quantile(excesses, [0.5, 0.9]).tolist()
    if half == 0:  # ties hide the tail's shape
        limit = start + 2 * float(excesses.mean()) * math.log(rarity)
    else:
        shapes = np.linspace(0.001, 0.8, 80)
        shape = float(np.interp(far / half, (10**shapes - 1) / (2**shapes - 1), shapes))
        shape += 1 / math.sqrt(count)
        limit = start + half * (rarity**shape - 1) / (2**shape - 1)
    # Counts and flags have few values, and a usual one must never be a spike.
    usual = float(np.quantile(y, 1 - min(1 / run_length + 1 / len(y), 0.5), method="higher"))
    return max(limit, 1.1 * min(usual, start + float(excesses[-2])), _NEAREST)
