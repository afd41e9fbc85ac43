"""Finding a sample's cycle: a day, a week, or a period that shows in the data.

The sample is folded into a table of cycles by phases. Each harmonic of the mean cycle is kept in
proportion to how far it stands above its own scatter from cycle to cycle. That smooths the profile,
and keeps slow random wandering from passing for a cycle.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import fdtrc

from calibration.baseline.periods import candidates
from calibration.engine.conditioning import Season
from calibration.terms.distribution import Cells, Floats, totals, usual_range
from calibration.terms.errors import CalibrationError
from calibration.terms.quantities import SECONDS, in_words, seconds
from calibration.terms.sample import Series

_MOST_BINS = 336  # half-hours in a week
_FEWEST_CYCLES = 1.95
# The chance of taking noise for a day or a week, and for a period that was searched for.
_CHANCE, _SEARCHED_CHANCE = 1e-3, 1e-7
# A cycle must cut the error of predicting unseen cycles to this share of a simpler choice's.
_WORTHWHILE = 0.8
_LEAST_SPREAD = 0.4
# The chi-squared that noise must show to be taken as varying with the cycle.
_CLEAR_SPREAD = 30.0


@dataclass(frozen=True)
class Fit:
    """A season, the level that its offsets are about, and residuals as on cycles not yet seen."""

    season: Season
    level: float
    residuals: Floats
    chance: float


def find(series: Series, asked: str, interval: float | None) -> Fit | None:
    """The season that the spec asks for, or with `auto` the one that predicts best, if any."""
    if asked == "none":
        return None
    timed = series.times is not None and series.interval is not None
    clock = series.times if timed and series.times is not None else series.positions
    step = (series.interval or 1.0) if timed else 1.0
    unit = 1.0 if timed else interval  # seconds in one unit of the clock
    span = clock[-1] - clock[0] + step

    def fitted(period: float) -> Fit | None:
        if period < 2 * step or span < _FEWEST_CYCLES * period or span > 50 * len(series) * step:
            return None
        return _fit(series.values, clock, period, step, timed)

    if asked != "auto":
        if unit is None:
            raise CalibrationError(f'A season of {asked} needs timestamps, or an "interval".')
        if fit := fitted(seconds(asked) / unit):
            return fit
        raise CalibrationError(
            f"A season of {asked} needs a sample of two whole cycles, with at least two values in "
            f"each; this one spans {in_words(span * unit)}. Give a longer one, or set season to auto."
        )

    median, radius = usual_range(series.values)
    if radius == 0:
        return None
    best, to_beat = None, np.abs(series.values - median)
    calendar = [SECONDS[name] / unit for name in "dw"] if unit else []
    found = [
        ps for ps in candidates(series.values, clock, step) if not _near(ps[0], calendar, span)
    ]
    for periods in [[period] for period in calendar] + found:
        chance = _CHANCE if periods[0] in calendar else _SEARCHED_CHANCE
        fits = [fit for fit in map(fitted, periods) if fit and fit.chance < chance]
        if fits:
            fit = min(fits, key=lambda each: np.minimum(np.abs(each.residuals), radius).mean())
            if _better(np.abs(fit.residuals), to_beat, radius):
                best, to_beat = fit, np.abs(fit.residuals)
    return best


def _better(errors: Floats, others: Floats, radius: float) -> bool:
    """Whether errors are smaller as a rule, or the large ones are gone, as with a short job."""
    usual, to_beat = (np.minimum(each, radius).mean() for each in (errors, others))
    large, larger = (np.mean(np.minimum(each, 2 * radius) ** 2) for each in (errors, others))
    return bool(usual < _WORTHWHILE * to_beat or (usual < to_beat and large < 0.4 * larger))


def _near(period: float, others: list[float], span: float) -> bool:
    """Whether the sample is too short to tell this period from one of the others."""
    return any(abs(span / period - span / other) < 0.5 for other in others)


def _fit(values: Floats, clock: Floats, period: float, step: float, timed: bool) -> Fit | None:
    bins = min(round(period / step), _MOST_BINS)
    origin = float(clock[0])
    place = (clock - origin) / period * bins
    cell = np.rint(place).astype(np.intp)
    table = _fold(values, cell, bins)
    if np.mean(np.isfinite(table).sum(axis=0) >= 2) < 0.7:
        return None
    profile, unseen, chance = _profile(table)

    def at(rows: Floats, cycle: Cells) -> Floats:
        left = np.floor(place).astype(np.intp)
        a, b = rows[cycle, left % bins], rows[cycle, (left + 1) % bins]
        return np.asarray(a + (place - left) * (b - a))

    residuals = values - at(unseen, cell // bins)
    _, radius = usual_range(residuals)
    spreads = _spreads(profile, np.minimum(np.abs(residuals), 2 * radius), cell % bins)
    level = float(profile.mean())
    # Offsets are rounded well below the noise, which keeps a stored detector small.
    resolution = 10.0 ** np.floor(
        np.log10(max(radius / 300, 1e-13 * np.abs(profile).max(), 1e-100))
    )
    offsets = [
        float(f"{offset:.14g}") for offset in np.round((profile - level) / resolution) * resolution
    ]
    kind: Literal["time", "position"] = "time" if timed else "position"
    season = Season(period, origin, kind, tuple(offsets), tuple(spreads.tolist()))
    return Fit(season, level, residuals, chance)


def _spreads(profile: Floats, sizes: Floats, phase: Cells) -> Floats:
    """Each phase's noise relative to the mean: more where the cycle is high, or moving fast."""
    steepness = np.abs(np.roll(profile, -1) - np.roll(profile, 1))
    causes = np.column_stack([np.ones(len(profile)), profile - profile.mean(), steepness])
    causes /= np.abs(causes).max(axis=0) + 1e-300
    fitted = causes @ np.linalg.lstsq(causes[phase], sizes)[0]
    if np.sum((fitted[phase] - sizes.mean()) ** 2) <= _CLEAR_SPREAD * sizes.var():
        return np.ones(len(profile))
    return np.asarray(np.round(np.maximum(fitted / sizes.mean(), _LEAST_SPREAD), 2))


def _fold(values: Floats, cell: Cells, bins: int) -> Floats:
    """The mean value in each phase (column) of each cycle (row); NaN where there is none."""
    cells = (int(cell[-1]) // bins + 1) * bins
    with np.errstate(invalid="ignore"):
        means = totals(cell, values, cells) / np.bincount(cell, minlength=cells)
    return means.reshape(-1, bins)


def _profile(table: Floats) -> tuple[Floats, Floats, float]:
    """The smoothed mean cycle, the same without each cycle in turn, and the chance of it in noise."""
    known = np.isfinite(table)
    counts, bins = known.sum(axis=0), table.shape[1]
    seen = np.flatnonzero(counts)
    ranked = np.sort(table[:, seen], axis=0)
    middle = (
        ranked[(counts[seen] - 1) // 2, np.arange(len(seen))]
        + ranked[counts[seen] // 2, np.arange(len(seen))]
    ) / 2
    typical = np.interp(np.arange(bins), seen, middle, period=bins)
    # One bad day must not bend the profile. A phase's reach grows with its own scatter.
    scatter = np.where(known, table - typical, 0.0)
    usual = np.sort(np.where(known, np.abs(scatter), np.inf), axis=0)[counts // 2, np.arange(bins)]
    radius = np.maximum(usual_range(scatter[known])[1], 4 * np.where(counts, usual, 0))
    scatter = np.clip(scatter, -radius, radius)
    shift = scatter.sum(axis=0) / np.maximum(counts, 1)
    mean, scatter = typical + shift, (scatter - shift) * known

    cycles = max(float(counts.mean()), 1.5)
    harmonics = rfft(mean)
    signal = np.abs(harmonics) ** 2
    noise = np.sum(np.abs(rfft(scatter, axis=1)) ** 2, axis=0) / (cycles * (cycles - 1))
    noise += 1e-24 * signal[1:].max() + 1e-300
    keep, chances = np.ones(len(signal)), []
    edges = sorted({min(edge, len(signal)) for edge in (1, 3, 6, 12, 24, 48, 96, len(signal))})
    for start, stop in pairwise(edges):
        band, floor = signal[start:stop], noise[start:stop].mean()
        ratio, freedom = band.mean() / floor, 2 * len(band)
        chances.append(fdtrc(freedom, freedom * (cycles - 1), ratio))
        # A harmonic counts for itself when it towers over the noise, and otherwise with its band.
        alone = band > 10 * floor
        rest = band[~alone].mean() / floor if not alone.all() else np.inf
        together = max(0.0, 1 - 1.3 / rest) if rest > 0 else 0.0
        keep[start:stop] = np.where(alone, 1 - floor / np.maximum(band, floor), together)
    without = mean - scatter / np.maximum(counts - 1, 1)
    profile = irfft(harmonics * keep, bins)
    return profile, irfft(rfft(without, axis=1) * keep, bins, axis=1), min(chances) * len(chances)
