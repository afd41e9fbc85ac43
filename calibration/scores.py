"""From a tracked stream's latest channels to what it keeps of them: peaks, and a sample."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from calibration.engine.layout import Channel
from calibration.increment.lasting import STRIDE, Solved
from calibration.memory import Memory
from calibration.terms import tuning
from calibration.terms.distribution import Floats, Law
from calibration.threshold.peaks import Score
from calibration.threshold.tracked_lanes import CHANNELS, excursions


def paths(
    channels: Floats, incident: np.ndarray, resolution: float, side: int, quartile: float
) -> Floats:
    """A row for each Score. Those of the sums are unknown until their increments are."""
    found = np.full((len(Score), channels.shape[1]), np.nan)
    found[Score.SPIKE], found[Score.DIP] = channels[Channel.SHARP], -channels[Channel.SHARP]
    for score in (Score.BURST, Score.RANGE, Score.USUAL, Score.ROUGHNESS, Score.REPEATS):
        found[score] = np.abs(channels[Channel[score.name]])
    level, found[Score.NOISE] = (
        _running_median(channels[c]) for c in (Channel.LEVEL, Channel.MOVE)
    )
    found[Score.FLOOR] = quartile - channels[Channel.PLAIN]
    found[Score.WANDER] = side * level if side else np.abs(level)
    found[Score.STEADINESS] = 1 / (found[Score.NOISE] + resolution / 10)
    # A median goes on showing an incident for a while after it.
    span = tuning.MEDIAN_SPAN
    after = (maximum_filter1d(incident, span, origin=span // 2, mode="constant") > 0) & (
        incident == 0
    )
    found[np.ix_([Score.WANDER, Score.NOISE, Score.STEADINESS], after)] = np.nan
    return np.asarray(np.maximum(found, 0))


def _running_median(values: Floats) -> Floats:
    span = tuning.MEDIAN_SPAN
    found = median_filter(values, span, origin=span // 2) if len(values) >= span else values.copy()
    found[: span - 1] = np.nan
    return np.asarray(found)


def sums(channels: Floats, incident: np.ndarray, solved: dict[Score, Solved]) -> Floats:
    """The same rows, with only those of the sums known."""
    found = np.full((len(Score), channels.shape[1]), np.nan)
    for score, each in solved.items():
        unit = each.gain if score >= Score.STEP_UP else 1.0
        found[score] = excursions(each(channels[CHANNELS[score]]) / unit, incident)
    return found


def sampled(memory: Memory, fresh: Floats, incident: np.ndarray) -> Memory:
    """With every few of these further observations in its sample."""
    new = np.array([np.where(incident, np.nan, fresh[Channel.LEVEL]), fresh[Channel.PLAIN]])
    sample = np.hstack([memory.sample, new[:, -memory.learnt % STRIDE :: STRIDE]])
    kept = tuning.SAMPLE_SPAN // STRIDE
    return replace(memory, sample=sample[:, -kept:], learnt=memory.learnt + len(incident))


def levels(memory: Memory, latest: Floats, incident: np.ndarray) -> Law:
    """The law of the LEVEL channel: all of its latest values, and those that were kept from before."""
    older = memory.sample[0, : max(memory.sample.shape[1] - len(latest) // STRIDE, 0)]
    older, latest = older[np.isfinite(older)], ordinary(latest, incident)
    values, weights = np.append(older, latest), np.repeat([STRIDE, 1], [len(older), len(latest)])
    order = np.argsort(values)
    return Law(values[order], weights[order] / weights.sum(), len(values))


def dependence(channels: Floats, incident: np.ndarray) -> dict[Channel, float]:
    """How many values of a channel say as much as one independent value, by their ranks' correlations."""
    found = {}
    # Neighbouring moves share a value, so they correlate even in independent noise.
    for channel, first in ((Channel.LEVEL, 1), (Channel.MOVE, 2)):
        values = ordinary(channels[channel], incident)
        _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (ties.cumsum() - (ties + len(values)) / 2)[place]
        sums = np.correlate(np.append(ranks, np.zeros(2 * tuning.QUIET)), ranks)
        beyond_chance = np.abs(sums[first:]) / (sums[0] or 1) - 2.5 / np.sqrt(len(values))
        found[channel] = 1 + 2 * float(np.maximum(beyond_chance, 0).sum())
    return found


def ordinary(values: Floats, incident: np.ndarray) -> Floats:
    """Those outside incidents, unless nearly all were in one."""
    return values[incident == 0] if np.mean(incident == 0) > 0.2 else values
