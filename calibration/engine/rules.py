"""Compiled: the rules that sum a lane's increments, and where a change began."""

import numpy as np

from calibration.engine.compiling import inner
from calibration.formats.records import Record
from calibration.terms.distribution import Floats

# log R for R = 0, near enough that log(1 + R) vanishes beside any increment.
EMPTY_SUM = -100.0
# A run of values this many sigmas out on one side marks a sharp onset.
SHARP = 2.5


@inner(forceinline=True)
def restart(header: Record, statistics: Record, index: int) -> None:
    for lane in statistics:
        lane.statistic = EMPTY_SUM if header.summing else 0.0
        lane.walk, lane.sum, lane.size, lane.onset = 0.0, 0.0, 0.0, index


@inner(forceinline=True)
def climb(
    header: Record, lane: Record, found: Record, Z: Floats, path: Floats, walks: Floats
) -> int:
    """Fill in a lane's statistic and its CUSUM walk, up to its first crossing. Returns how far."""
    statistic, walk, threshold, drift = found.statistic, found.walk, lane.threshold, header.drift
    summing = header.summing
    if lane.memoryless:
        for i in range(len(Z)):
            path[i], walks[i] = Z[i], 0.0
            if Z[i] >= threshold:
                return i + 1
        return len(Z)
    for i in range(len(Z)):
        walk = max(0.0, walk + Z[i])
        if summing:  # R = (1 + R) exp(Z), in logs; Shiryaev's S / p is this with a drift
            statistic = max(statistic, 0.0) + np.log1p(np.exp(-abs(statistic))) + Z[i] + drift
        else:  # W = max(0, W + Z)
            statistic = max(0.0, statistic + Z[i])
        path[i], walks[i] = statistic, walk
        if statistic >= threshold:
            return i + 1
    return len(Z)


@inner(forceinline=True)
def since_onset(
    found: Record, walks: Floats, crossed: bool, deviations: Floats, times: Floats, index: int
) -> None:
    """Take a lane over a stretch that starts at `index`. Its onset is where its walk last left 0."""
    first = len(walks) - 1
    while first and walks[first - 1] > 0:
        first -= 1
    total, size = found.sum, found.size
    if first or found.onset == index:
        found.onset, found.onset_time, total, size = index + first, times[first], 0.0, 0.0
    for i in range(first, len(walks)):
        total, size = total + deviations[i], size + abs(deviations[i])
    found.sum, found.size, found.walk = total, size, walks[-1]
    if found.walk == 0 and not crossed:
        found.onset = index + len(walks)


@inner(forceinline=True)
def sharp_run(
    now: Record, residuals: Floats, deviations: Floats, times: Floats, index: int
) -> None:
    """Take the run of far values on one side over a stretch that starts at `index`."""
    start, total, first = now.run_start, now.run_sum, len(residuals) - 1
    # Only the latest run leaves a trace, so begin at the near value just before it.
    while first and abs(residuals[first]) < SHARP:
        first -= 1
    while first and abs(residuals[first]) >= SHARP:
        first -= 1
    for i in range(first, len(residuals)):
        if abs(residuals[i]) < SHARP:
            start, total = index + i + 1, 0.0
        elif start == index + i or total * deviations[i] < 0:
            start, now.run_time, total = index + i, times[i], deviations[i]
        else:
            total += deviations[i]
    now.run_start, now.run_sum = start, total
