"""How far values stray from a cycle at each phase: its noise, and room for jobs that keep loose time."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from calibration.baseline.tables import filled, middle
from calibration.engine.cycle import rises
from calibration.terms import ranks
from calibration.terms.distribution import Floats

# A job may start this many bins early or late: an hour, in a day of quarter-hours.
_GIVE_OR_TAKE = 4
# A phase holds a job when it reaches this many times further than is usual for its noise.
_JOB = 3.0
# Noise counts as varying with the phase once it does this many times more than by chance.
_DOUBT = 6.0
# No phase's spread counts as less than this share of the mean, however still it has been.
_LEAST_SPREAD = 1 / 32
# The spread follows the noise only where that is over this many times more or less than in the busy
# phases. Following it closely costs more on real streams than it gains, as the estimate is noisy too.
_NOISIER = 2.0


class Turns(NamedTuple):
    """Tables of each bin's mean, highest and lowest value, and the kind of each turn."""

    mean: Floats
    high: Floats
    low: Floats
    kind_of: np.ndarray


def spreads_of(
    turns: Turns, profiles: Floats, rows: list[list[int]], resolution: float
) -> tuple[Floats, float]:
    """Each kind of turn's spreads above and below, as `Cycle` has them, from its `rows`; and the noise."""
    mean, high, low, kind_of = turns
    # What trackers of the level would take out is no part of the spread.
    rest = np.nan_to_num(mean - profiles[kind_of])
    expected = profiles[kind_of] + median_filter(rest, (1, 4 * _GIVE_OR_TAKE + 1), mode="nearest")
    slack = np.minimum(np.abs(rises(profiles))[kind_of], high - low) / 2
    up, down = np.maximum(high - expected - slack, 0), np.maximum(expected - low - slack, 0)
    noise = float(np.sqrt(np.median(np.nanmean(up**2 + down**2, axis=1))))
    smooth = np.array([_noise(up[each], down[each], noise) for each in rows])
    smooth = np.maximum(smooth, resolution)
    jobs = np.array(
        [
            [_jobs(reach[each], own) for reach in (up, down)]
            for each, own in zip(rows, smooth, strict=True)
        ]
    )
    floor = median_filter(expected, (1, 4 * _GIVE_OR_TAKE + 1))
    over, astray = (
        each[-max(map(len, rows)) :] for each in (np.maximum(high - floor, 0), up + down)
    )
    jobs[:, 0] = np.maximum(jobs[:, 0], _wandering(over, astray, np.median(smooth, axis=0)))
    jobs = np.maximum(jobs, _edges(profiles, jobs[:, 0] > 0, ranks.median(smooth)))
    loud = ranks.quantile(smooth, 0.75)
    spreads = np.clip(loud, smooth / _NOISIER, smooth * _NOISIER)[:, np.newaxis]
    return np.rint(4 * np.log2(np.maximum(spreads, jobs) / loud)), noise


def _nearby(columns: int) -> int:
    """How many bins about a phase count as about the same time."""
    return min(2 * _GIVE_OR_TAKE + 1, columns // 8) | 1


def _noise(up: Floats, down: Floats, usual: float) -> Floats:
    """The noise at each phase, with only as much variation as chance does not account for."""
    turns, window = len(up), 2 * _nearby(up.shape[1]) - 1
    power, known = np.nan_to_num(up**2 + down**2), np.isfinite(up) * 1.0
    sums, counts = (uniform_filter1d(each, window, mode="wrap") for each in (power, known))
    local = np.where(counts > 1e-9, np.sqrt(np.maximum(sums, 0) / np.maximum(counts, 1e-9)), np.nan)
    typical = filled(middle(local, 0.7))
    mean = max(float(typical.mean()), _LEAST_SPREAD * usual, 1e-100)
    logs = np.log(np.maximum(local, mean / 4))
    logs -= np.nanmean(logs, axis=1, keepdims=True)
    steady = filled(middle(logs))
    chance = (
        _DOUBT * float(np.nanmean((logs - steady) ** 2)) / (turns - 1.5) if turns > 2 else np.inf
    )
    variation = float(steady.var())
    kept = 1 - chance / variation if variation > chance else 0.0
    return np.asarray(mean * np.maximum(typical / mean, _LEAST_SPREAD) ** kept)


def _jobs(reach: Floats, noise: Floats) -> Floats:
    """How far values reach, at phases about which they go far in most turns; elsewhere 0."""
    known, reach, window = np.isfinite(reach), np.nan_to_num(reach), _nearby(reach.shape[1])
    near = np.where(known, maximum_filter1d(reach, window, mode="wrap"), np.nan)
    often = np.nan_to_num(middle(near, 0.4))
    job = np.minimum(often, maximum_filter1d(reach.max(axis=0), min(window, 3), mode="wrap"))
    # Bursts that come at any time are no job, though by chance some share a phase.
    usual = max(ranks.quantile(often, 0.7), ranks.median(noise))
    far = reach > max(float(job.max()) / 2, _JOB * usual)
    regular = np.sum(far & (job > _JOB * usual)) > 0.7 * np.sum(far)
    return np.where((job > _JOB * usual) & regular, job, 0.0)


def _wandering(over: Floats, astray: Floats, noise: Floats) -> Floats:
    """As `_jobs`, for one that the profile holds in part, but that is `astray` in some turns."""
    job = _jobs(over, noise)
    near = maximum_filter1d(np.nan_to_num(astray), _nearby(astray.shape[1]), mode="wrap")
    return np.where(np.mean(near > job / 2, axis=0) > 0.25, job, 0.0)


def _edges(profiles: Floats, wandering: np.ndarray, noise: float) -> Floats:
    """Room above and below for the edges of a punctual job to slip, and for a `wandering` one to be away."""
    step = np.roll(profiles, -1, axis=1) - profiles
    sheer = np.abs(step) > np.maximum(np.ptp(profiles, axis=1, keepdims=True) / 2, 2 * _JOB * noise)
    starts, ends = np.maximum(step, 0) * sheer, np.maximum(-step, 0) * sheer
    floor = minimum_filter1d(profiles, _nearby(profiles.shape[1]), mode="wrap")
    above = np.maximum(starts, np.roll(ends, 1, axis=1))
    # A short job keeps a bin in which its absence shows.
    leading = np.roll(starts, 1, axis=1)
    trailing = np.where(leading + np.roll(leading, 1, axis=1) > 0, 0, ends)
    below = np.maximum(np.maximum(leading, trailing), (profiles - floor) * wandering)
    return np.stack([above, below], axis=1)
