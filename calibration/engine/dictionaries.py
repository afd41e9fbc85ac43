"""Dictionaries: the clipped features phi from which an increment is built."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from calibration.engine.features import features
from calibration.engine.layout import Shape
from calibration.terms.distribution import Floats, Law
from calibration.terms.errors import CalibrationError
from calibration.terms.spec import DictionarySpec, Kind

_FRACTIONS = (1.0, 1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4)
_BOTH_PARITIES = (1 / 2, 2.0)
# How many columns are on offer when the order is left to the data. Clipped at 10, higher powers
# are little more than steps.
_POLY_ORDERS = 4
# A spline stops this many values short of the ends, or its last ramps would fit single values.
_BEYOND_LAST_KNOT = 3

# A shape, its centre, and its exponent or (for a ramp) its width.
Term = tuple[Shape, float, float]


@dataclass(frozen=True)
class Dictionary:
    """A list of features. Only the fields of its kind are filled."""

    kind: Kind
    order: int
    clip: float = 10.0
    centre: float = 0.0
    exponents: tuple[float, ...] = ()
    negative_exponents: tuple[float, ...] = ()
    knots: tuple[float, ...] = ()
    tables: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...] = ()
    functions: tuple[Callable[..., Any], ...] = ()

    def __call__(self, x: Floats) -> Floats:
        """The features of each value, one row a value."""
        if self.kind == "callable":
            raw = [_apply(function, x) for function in self.functions[: self.order]]
        elif self.kind == "table":
            raw = [np.interp(x, *table) for table in self.tables[: self.order]]
        else:
            return features(np.array(self._columns()), self._limit, x).T
        return np.clip(np.column_stack(raw), -self.clip, self.clip)

    def first(self, order: int) -> "Dictionary":
        return replace(self, order=order)

    def names(self) -> list[str]:
        """A formula for each feature, in terms of the conditioned value x."""
        if self.kind in ("callable", "table"):
            return [f"{self.kind} {i + 1}" for i in range(self.order)]
        return [_formula(*column) for column in self._columns()]

    def combination(self, weights: Floats) -> tuple[float, list[tuple[float, ...]]]:
        """`weights . phi` for the compiled loop: a constant, and rows of term, clip and weight."""
        if self.kind != "table":
            pairs = zip(self._columns(), weights, strict=True)
            return 0.0, [(*column, self._limit, weight) for column, weight in pairs if weight]
        knots = np.unique(np.concatenate([_corners(*table, self.clip) for table in self.tables]))
        heights = self(knots) @ weights
        ramps = zip(pairwise(knots), np.diff(heights), strict=True)
        return heights[0], [(Shape.RAMP, a, b - a, 1.0, rise) for (a, b), rise in ramps]

    def extremes(self) -> Floats:
        """Values among which any combination of the features comes close to its largest."""
        radius = np.concatenate([np.geomspace(1e-9, 1e12, 800), np.linspace(0, 12, 600)])
        corners = [x for table in self.tables for x in _corners(*table, self.clip)]
        return np.concatenate([self.centre + radius, self.centre - radius, self.knots, corners])

    @property
    def _limit(self) -> float:
        return 1.0 if self.kind == "spline" else self.clip

    def _columns(self) -> list[Term]:
        if self.kind == "spline":
            return [(Shape.RAMP, a, b - a) for a, b in pairwise(self.knots)]
        shapes = [(Shape.ODD, 1.0)]
        if self.kind == "poly":
            shapes = [(Shape.ODD if a % 2 else Shape.EVEN, a) for a in range(1, self.order + 1)]
        elif self.kind == "frac":
            shapes = [(Shape.ODD, a) for a in self.exponents]
        elif self.kind == "log":
            shapes += [(Shape.LOG, 1.0), (Shape.X_LOG, 1.0), (Shape.LOG, 2.0)]
        elif self.kind == "mixed":
            shapes += [(shape, a) for a in self.exponents for shape in (Shape.EVEN, Shape.ODD)]
        elif self.kind == "half_line":
            shapes += [(Shape.ABOVE, a) for a in self.exponents]
            shapes += [(Shape.BELOW, a) for a in self.negative_exponents]
        return [(shape, self.centre, float(a)) for shape, a in shapes[: self.order]]


def build(spec: DictionarySpec) -> Dictionary:
    """The dictionary that a spec names, with every column on offer if it gives no order."""
    usual = {"frac": _FRACTIONS, "mixed": _BOTH_PARITIES, "half_line": _BOTH_PARITIES}
    above = usual.get(spec.kind, ()) if spec.exponents is None else tuple(spec.exponents)
    below = above if spec.negative_exponents is None else tuple(spec.negative_exponents)
    available = {
        "poly": spec.order or _POLY_ORDERS,
        "frac": len(above),
        "log": 4,
        "mixed": 1 + 2 * len(above),
        "half_line": 1 + len(above) + len(below),
        "table": len(spec.features or ()),
        "callable": len(spec.functions or ()),
    }[spec.kind]
    if (spec.order or 1) > available:
        raise CalibrationError(
            f"This {spec.kind} dictionary has {available} features, too few for order "
            f"{spec.order or 1}. Lower the order, or give more exponents or features."
        )
    return Dictionary(
        spec.kind,
        spec.order or available,
        spec.clip,
        spec.centre,
        above,
        below if spec.kind == "half_line" else (),
        tables=tuple((tuple(table.x), tuple(table.y)) for table in spec.features or ()),
        functions=tuple(spec.functions or ()),
    )


def spline(knots: Floats) -> Dictionary:
    """One ramp from 0 to 1 between each two knots, so that K holds the increment's rises."""
    knots = np.unique(knots)
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9 * (1 + np.abs(knots))]
    if len(knots) < 2:
        knots = np.append(knots, knots[0] + max(1.0, abs(knots[0])))
    return Dictionary("spline", len(knots) - 1, knots=tuple(knots.tolist()))


def quantile_knots(before: Law, after: Law, ramps: int) -> Floats:
    """Quantiles of the two laws pooled, evenly spaced in normal scores to reach into the tails."""
    radius = min(-ndtri(_BEYOND_LAST_KNOT / max(before.size, 30)), 1.5 + ramps / 4)
    return before.mixed(after, 0.5).at_scores(np.linspace(-radius, radius, ramps + 1))


def _corners(x: tuple[float, ...], y: tuple[float, ...], clip: float) -> list[float]:
    """Where a clipped table bends: at its own points, and where it meets the clip."""
    corners = list(x)
    for (a, b), (low, high) in zip(pairwise(x), pairwise(y), strict=True):
        met = [edge for edge in (-clip, clip) if min(low, high) < edge < max(low, high)]
        corners += [a + (b - a) * (edge - low) / (high - low) for edge in met]
    return corners


def _apply(function: Callable[..., Any], x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            result = np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
        except (TypeError, ValueError):  # written for one number at a time
            result = np.array([function(value) for value in x], dtype=float)
    return np.asarray(np.nan_to_num(result, nan=0.0))


def _formula(shape: Shape, centre: float, a: float) -> str:
    if shape == Shape.RAMP:
        return f"ramp({centre:.3g},{centre + a:.3g})"
    x = f"(x{-centre:+g})" if centre else "x"
    power = "" if a == 1 else f"^{a:.3g}"
    if shape in (Shape.ODD, Shape.EVEN) and a % 2 == (shape == Shape.ODD):
        return x + power
    return {
        Shape.ODD: f"sgn({x})|{x}|{power}",
        Shape.EVEN: f"|{x}|{power}",
        Shape.ABOVE: f"max({x},0){power}",
        Shape.BELOW: f"max(-{x},0){power}",
        Shape.LOG: f"(ln|{x}|){power}",
        Shape.X_LOG: f"{x} ln|{x}|",
    }[shape]
