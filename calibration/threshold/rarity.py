"""How seldom a statistic reaches each height, from its highest value in each block of its past.

Within the past that is a count. Beyond it, the peaks are taken to go on growing as the lower ones do:
by the power hypot(g, a / t) of their rarity, where t is that rarity's logarithm. Normal noise has g = 0
and a = 0.6, and a Pareto tail has its index for g. Each of a few such tails is weighed by how well it
explains the gaps between the peaks. A short past leaves heavy tails their weight, so it gives high limits.
"""

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled, inner
from calibration.engine.layout import DECADES
from calibration.terms import tuning
from calibration.terms.distribution import Floats

_T = np.linspace(0.3, 50, 250)
# No past shows what a power does beyond this rarity, and an outage must not hide behind it.
_FURTHEST = 3e6
_GOLDEN = 0.618


def _tails(a: Floats, g: Floats) -> Floats:
    """For each tail, the logarithm of its height at each of _T."""
    powers = np.hypot(g[:, np.newaxis] * (np.log(_FURTHEST) > _T), a[:, np.newaxis] / _T)
    return np.asarray(np.cumsum(powers, axis=1) * (_T[1] - _T[0]))


# From bounded values through normal noise to heavy tails.
ANY_TAIL = _tails(
    np.append(np.geomspace(0.05, 0.6, 6), np.full(15, 0.6)),
    np.append(np.zeros(6), np.geomspace(0.06, tuning.HEAVIEST_TAIL, 15)),
)
MILD_TAIL = ANY_TAIL[:14]
# A sum of bounded increments has a tail that is about exponential, which is a = 1. It is
# nearer to that where the values are independent.
LIGHT_TAIL = _tails(np.geomspace(0.3, 2.5, 12), np.zeros(12))
SUM_TAIL = _tails(np.geomspace(0.5, 1.4, 6), np.zeros(6))


@inner()
def _between(x: float, known: Floats, wanted: Floats) -> float:
    """Linear interpolation, which for one number is far quicker than NumPy's."""
    i, last = 1, len(known) - 1
    while i < last:
        middle = (i + last) // 2
        i, last = (middle + 1, last) if known[middle] < x else (i, middle)
    share = (x - known[i - 1]) / (known[i] - known[i - 1])
    return float(wanted[i - 1] + share * (wanted[i] - wanted[i - 1]))


@inner()
def _growth(tails: Floats, grid: Floats, weights: Floats, start: Floats, rate: float) -> float:
    """By what logarithm a peak, at which each tail has a `start`, must grow to be passed at this rate."""
    low, high = -4.0, 36.0
    for _ in range(16):
        middle, found = (low + high) / 2, 0.0
        for h in range(len(tails)):
            if weights[h]:
                found += weights[h] * np.exp(-max(_between(start[h] + middle, tails[h], grid), 0))
        low, high = (middle, high) if found > rate else (low, middle)
    return high


@compiled()
def _limits(
    logs: Floats,
    t: Floats,
    aside: NDArray[np.intp],
    rates: Floats,
    tails: Floats,
    grid: Floats,
    least: float,
) -> Floats:
    """From the falling `logs` of peaks whose ranks give them the logarithms of rarity `t`."""
    heights, fits = np.empty((len(t), len(tails))), np.zeros((len(t), len(tails)))
    for j in range(len(t) - 1, -1, -1):
        for h in range(len(tails)):
            heights[j, h] = _between(t[j], grid, tails[h])
            if j + 1 < len(t):  # each gap is about exponential
                usual = heights[j, h] - heights[j + 1, h]
                fits[j, h] = fits[j + 1, h] - (logs[j] - logs[j + 1]) / usual - np.log(usual)
    found, weights = np.empty(len(rates)), np.empty(len(tails))
    for k in range(len(rates)):
        best, total = -np.inf, 0.0
        for h in range(len(tails)):
            best = max(best, fits[aside[k], h])
        for h in range(len(tails)):
            weights[h] = np.exp(fits[aside[k], h] - best)
            total += weights[h]
        for h in range(len(tails)):
            weights[h] /= total
        # Of the peaks that may be ordinary, the one that lies lowest against the tail is carried on.
        anchor, lowest = 0, np.inf
        for j in range(aside[k] + 1):
            against = logs[j]
            for h in range(len(tails)):
                against -= weights[h] * heights[j, h]
            if against < lowest:
                anchor, lowest = j, against
        for h in range(len(tails)):
            weights[h] *= weights[h] > least
        grown = logs[anchor] + _growth(tails, grid, weights, heights[anchor], rates[k])
        found[k] = max(grown, logs[aside[k]])
    return found


def incidents(observations: float, levels: Floats | float) -> Floats:
    """How many true incidents so long a past may hold. At a strict level, what has come twice is usual."""
    rate = np.minimum(tuning.INCIDENTS_PER_FALSE_ALARM / levels, 1 / tuning.INCIDENT_SPACING)
    return np.asarray(observations * rate)


def limits(
    peaks: Floats,
    block: int,
    level: float,
    share: float,
    tails: Floats = ANY_TAIL,
    resolution: float = 0.0,
    decades: int = DECADES,
    most_incidents: float = np.inf,
) -> Floats:
    """The height that is passed once in `level / share` observations, and at each tenfold level.

    A peak that is unknown is NaN. Values come in steps of `resolution`, so ties are spread over one step, and
    a peak far under one is none. With fewer than two the limits are 0. Of the highest peaks, no more
    than `most_incidents` are set aside beyond those that the level allows, and one.
    """
    peaks = peaks[~np.isnan(peaks)]
    count, seen = len(peaks), peaks[peaks > resolution / 100]
    if len(seen) < 2:
        return np.zeros(decades)
    levels = level * 10.0 ** np.arange(decades)
    allowed = count * block / levels
    wanted = 1 + allowed + np.minimum(incidents(count * block, levels), most_incidents)
    aside = np.minimum(wanted, max(len(seen) // 4, 1)).astype(np.intp)
    ranked = -np.sort(-(seen + resolution * (np.arange(len(seen)) * _GOLDEN % 1)))
    logs, t = np.log(ranked), np.log(block / -np.log1p(-np.arange(1, len(seen) + 1) / (count + 1)))
    # The tail is judged by the peaks just under those that are set aside. Lower ones are more evidence,
    # unless they are of another kind, which makes it seem heavier. So a short past is judged both ways.
    uppers = count // 2, count * 7 // 8
    if block <= 2:  # few of these peaks are a tail at all, and too few to rule out the heaviest
        uppers, tails = (count // 4, count // 4), tails[: len(tails) * 7 // 8]
    found = np.full(decades, np.inf)
    for n in set(np.clip(uppers, aside[0], aside[0] + tuning.TAIL_PEAKS) + 1):
        own = _limits(logs[:n], t[:n], aside, share / levels, tails, _T, tuning.LEAST_WEIGHT)
        found = np.minimum(found, own)
    return np.exp(np.minimum(np.maximum.accumulate(found), 600))


def independent(peaks: Floats, block: int) -> tuple[Floats, int]:
    """The peaks of blocks so long that they no longer follow each other, and that length."""
    peaks = peaks[~np.isnan(peaks)]
    while len(peaks) >= 10 and np.mean(peaks > 0) >= 0.5:
        ranks = np.argsort(np.argsort(peaks, kind="stable")) - (len(peaks) - 1) / 2
        if ranks[1:] @ ranks[:-1] < tuning.DEPENDENT_PEAKS * (ranks @ ranks):
            break
        odd = len(peaks) % 2
        peaks, block = np.maximum(peaks[odd::2], peaks[odd + 1 :: 2]), 2 * block
    return peaks, block


def block_peaks(path: Floats, block: int = tuning.BLOCK) -> Floats:
    """The highest value in each block, along the last axis. NaN counts only where there is no other."""
    return np.fmax.reduceat(path, np.arange(0, path.shape[-1], block), axis=-1)


def limits_of(path: Floats, run_length: float) -> Floats:
    """As `limits`, from a statistic's whole path in ordinary times."""
    block = int(np.clip(len(path) // 64, 1, tuning.BLOCK))
    return limits(*independent(block_peaks(path, block), block), run_length, 1.0, most_incidents=0)
