"""Periods that show in a series' spectrum."""

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter

from calibration.terms.distribution import Floats, totals, usual_range

_LONGEST_SEARCH = 1 << 17


def candidates(values: Floats, clock: Floats, step: float) -> list[list[float]]:
    """Periods worth a trial: that of the spectrum's clearest line, and its likeliest multiple.

    Each comes as the round lengths that it could be.
    """
    recent = clock > clock[-1] - _LONGEST_SEARCH * step
    values, ticks = values[recent], (clock[recent] - clock[recent][0]) / step
    median, radius = usual_range(values)
    x = np.clip(values - median, -radius, radius) / (radius or 1.0)
    x = x - x.mean()
    cell = np.rint(ticks).astype(np.intp)
    grid = totals(cell, x) / np.maximum(np.bincount(cell), 1)
    size = len(grid)
    if size < 24:
        return []
    spectrum = np.abs(rfft(grid, next_fast_len(2 * size))) ** 2
    background = median_filter(spectrum, 61, mode="mirror") + 1e-12 * spectrum.max() + 1e-300
    frequencies = np.arange(len(spectrum)) / next_fast_len(2 * size)
    lines = (spectrum > 2 * (np.log(size) + 5) * background) & (frequencies * size > 2.9)
    if not lines.any():
        return []
    rough = frequencies[np.argmax(spectrum * lines)]

    def weakness(frequency: float) -> float:
        return -float(abs(x @ np.exp(-2j * np.pi * frequency * ticks)))

    bounds = (rough - 0.5 / size, rough + 0.5 / size)
    exact = scipy.optimize.minimize_scalar(
        weakness, bounds=bounds, options={"xatol": 1e-4 / size}
    ).x
    # The line may be an overtone, as with a short job every hour.
    echo = irfft(spectrum, next_fast_len(2 * size))
    lags = np.arange(1, min(size * exact / 3, 64) + 1) / exact
    echoes = echo[np.rint(lags).astype(np.intp)] / (size - lags)
    multiple = int(np.argmax(echoes >= min(0.9 * echoes.max(), echoes.max()))) + 1
    periods = []
    for period in sorted({float(1 / exact), float(multiple / exact)}):
        # Real cycles are mostly a whole number of steps, if that drifts under a tenth of a turn.
        wholes = {round(period / 10) * 10, int(period), int(period) + 1}
        near: list[float] = [
            p for p in sorted(wholes) if abs(p - period) < 0.1 * period / (size * exact)
        ]
        periods.append([step * p for p in near or [period]])
    return periods
