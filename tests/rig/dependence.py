"""The promise on simulated dependent and seasonal streams, and what conditioning costs without them."""

import numpy as np

from calibration.online.state.settings import Settings
from tests.rig.simulation import DEPENDENT, INDEPENDENT, QUIET, STEP, quick, replayed, run_length

SIZE, ARL0 = 5000, 1000
_PATIENCE = 1000


def level_and_step(name: str, calibrations: int, fresh: int = 200_000) -> tuple[float, ...]:
    """The share of calibrations that meet the level, and their median run length; then the share
    that find a 2-sigma step within 1,000 observations, and their median delay."""
    random, lengths, delays = np.random.default_rng(2), [], []
    times = 1.7e9 + STEP * np.arange(SIZE + fresh)
    for _ in range(calibrations):
        values = DEPENDENT[name](random, SIZE + fresh)
        fitted = quick(values[:SIZE], times[:SIZE], false_alarm={"arl0": ARL0})
        lengths.append(run_length(fitted, values[SIZE:], times[SIZE:]))
        sigma, after = 1.0 if name == "daily cycle" else values.std(), slice(SIZE, SIZE + _PATIENCE)
        alarms = fitted.alarms(values[after] + 2 * sigma, times[after])
        delays.append(alarms[0].index + 1 if alarms else np.inf)
    found = (
        np.mean(np.array(lengths) >= ARL0),
        np.median(lengths),
        np.mean(np.isfinite(delays)),
        np.median(delays),
    )
    return tuple(map(float, found))


def cost(name: str, calibrations: int) -> float:
    """The share by which the defaults lengthen the delay for a 1-sigma rise in independent values."""
    random, draw, delays = np.random.default_rng(3), INDEPENDENT[name], np.zeros(2)
    for _ in range(calibrations):
        sample, later = draw(random, SIZE), draw(random, 20_000)
        for i, choice in enumerate(("auto", "none")):
            fitted = quick(sample, false_alarm={"arl0": ARL0}, dependence=choice, season=choice)
            delays[i] += run_length(fitted, later + fitted.report.conditioning.scale)
    return float(delays[0] / delays[1] - 1)


def self_calibrated(name: str, streams: int, length: int = 20_000, arl0: float = 10_000) -> float:
    """Observations for each alarm on self-calibrating streams that never change."""
    random, times, alarms = np.random.default_rng(4), 1.7e9 + STEP * np.arange(length), 0
    for _ in range(streams):
        values = (INDEPENDENT | DEPENDENT | QUIET)[name](random, length)
        alarms += len(replayed(values, times, false_alarm={"arl0": arl0}).alarms)
    return streams * (length - Settings().longest_warmup) / alarms if alarms else np.inf
