"""Compiled: a dictionary's features, and the increments that they add up to."""

import numpy as np

from calibration.engine.compiling import compiled, inner
from calibration.engine.layout import TERM, Shape
from calibration.formats.records import Record
from calibration.terms.distribution import Floats


@inner()
def add_term(term: Record, x: Floats, out: Floats) -> None:
    """out += weight * feature(x)."""
    shape, centre, a, clip, weight = term.shape, term.centre, term.power, term.clip, term.weight
    if shape == Shape.RAMP.value:
        slope = 1 / a
        for i in range(len(x)):
            out[i] += weight * min(max((x[i] - centre) * slope, 0.0), 1.0)
    elif shape == Shape.LOG.value or shape == Shape.X_LOG.value:
        for i in range(len(x)):
            y = x[i] - centre
            log = np.log(max(abs(y), 1e-300))
            raw = y * log if shape == Shape.X_LOG.value else log if a == 1 else log * log
            out[i] += weight * min(max(raw, -clip), clip)
    else:
        above = 0.0 if shape == Shape.BELOW.value else weight
        below = (
            -weight if shape == Shape.ODD.value else 0.0 if shape == Shape.ABOVE.value else weight
        )
        if a == 1:
            for i in range(len(x)):
                y = x[i] - centre
                out[i] += (above if y > 0 else below) * min(abs(y), clip)
        else:
            for i in range(len(x)):
                y = x[i] - centre
                out[i] += (above if y > 0 else below) * min(y * y if a == 2 else abs(y) ** a, clip)


@compiled()
def features(columns: Floats, clip: float, x: Floats) -> Floats:
    """One row of features for each row (shape, centre, power) of `columns`."""
    out = np.zeros((len(columns), len(x)))
    terms: Record = np.empty(len(columns), TERM)
    for i in range(len(columns)):
        term = terms[i]
        term.shape, term.centre, term.power = columns[i, 0], columns[i, 1], columns[i, 2]
        term.clip, term.weight = clip, 1.0
        add_term(terms[i], x, out[i])
    return out
