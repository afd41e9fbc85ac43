"""Whether a sample that is meant to be in control holds a change or a trend, and where."""

from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from calibration.baseline import dependence
from calibration.baseline.past import Past
from calibration.terms.distribution import Floats, usual_range
from calibration.terms.report import Caution
from calibration.terms.sample import Series

# A pattern is reported when it is this many standard errors from none (the best of many is tried),
# and moves the values by this many standard deviations.
_SURE, _LARGE = {"trend": 5.0, "step": 5.0, "stretch": 6.0}, 0.4
_SHORTEST = 10


def cautions(past: Past, sample: Series) -> list[Caution]:
    median, radius = usual_range(past.residuals)
    level = np.clip(past.residuals, median - radius, median + radius)
    for what, y in (("level", level), ("spread", np.sqrt(np.abs(level - median)))):
        y = y - y.mean()
        if radius == 0 or y.std() < 1e-9:
            continue
        kind, start, stop, fitted = min(_patterns(y), key=lambda each: _cost(y, each[0], each[3]))
        if not _stands_out(y, fitted, _SURE[kind]):
            continue
        first, last = (_place(sample[past.ordinary], sample, row) for row in (start, stop - 1))
        way = "up" if fitted[stop - 1] > 0 else "down"
        finding = {
            "step": f"steps {way} at about {first}",
            "stretch": f"is {way} from about {first} to {last}",
            "trend": f"trends {way} from {first} to {last}",
        }[kind]
        message = (
            f"The sample's {what} {finding}. All of it is taken as normal, which blunts the "
            "detector. Calibrate on a steady stretch, or set adapt to follow the stream."
        )
        return [
            Caution(code="sample_trend" if kind == "trend" else "sample_change", message=message)
        ]
    return []


def _patterns(y: Floats) -> Iterator[tuple[str, int, int, Floats]]:
    """The best step, stretch and line through centred values: kind, rows and fitted values."""
    size, sums = len(y), np.concatenate([[0.0], np.cumsum(y)])
    rows = np.arange(size)

    def raised(start: int, stop: int) -> Floats:
        inside = (rows >= start) & (rows < stop)
        return np.asarray(np.where(inside, y[inside].mean(), y[~inside].mean()))

    splits = rows[_SHORTEST:-_SHORTEST]
    split = int(splits[np.argmax(sums[splits] ** 2 / (splits * (size - splits)))])
    yield "step", split, size, raised(split, size)
    line = rows - rows.mean()
    yield "trend", 0, size, line * (line @ y) / (line @ line)
    best = (0.0, 0, 0)
    for length in np.unique(np.geomspace(_SHORTEST, size / 2, 40).astype(int)):
        gains = (sums[length:] - sums[:-length]) ** 2 / (length * (size - length))
        best = max(best, (float(gains.max()), int(gains.argmax()), int(gains.argmax() + length)))
    if best[0] > 0:
        yield "stretch", best[1], best[2], raised(best[1], best[2])


def _cost(y: Floats, kind: str, fitted: Floats) -> float:
    """Misfit, with a charge for each place that the pattern was free to choose."""
    places = {"trend": 0, "step": 1, "stretch": 2}[kind]
    return float(len(y) * np.log(np.var(y - fitted) + 1e-18) + places * np.log(len(y)))


def _stands_out(y: Floats, fitted: Floats, sure: float) -> bool:
    rest = y - fitted
    ar = np.array(dependence.autoregression(rest))
    innovations = np.convolve(rest, np.concatenate([[1.0], -ar]), "valid")
    long_run = innovations.var() * dependence.clustering(innovations) / (1 - ar.sum()) ** 2
    return bool(fitted @ fitted > sure**2 * long_run and np.ptp(fitted) > _LARGE * rest.std())


def _place(part: Series, sample: Series, row: int) -> str:
    place = f"value {int(part.positions[row] - sample.positions[0]):,}"
    if part.times is None or not 1e8 < part.times[row] < 1e11:
        return place
    return f"{place} ({datetime.fromtimestamp(part.times[row], UTC):%Y-%m-%d %H:%M} UTC)"
