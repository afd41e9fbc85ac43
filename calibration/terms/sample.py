"""A user's sample, checked and split into in-control values and labelled incidents."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibration.terms import ranks
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.spec import MAX_SAMPLE

SMALLEST_SAMPLE = 30


@dataclass(frozen=True)
class Series:
    """Finite values in order. A position counts skipped values too, so gaps keep a cycle's phase."""

    values: Floats
    positions: Floats
    times: Floats | None = None

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Series":
        times = None if self.times is None else self.times[rows]
        return Series(self.values[rows], self.positions[rows], times)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def interval(self) -> float | None:
        """Seconds from one value to the next: the usual gap if regular, else the mean gap."""
        if self.times is None or len(self) < 2:
            return None
        gaps = np.diff(self.times)
        usual = ranks.median(gaps)
        if usual > 0 and np.mean(np.abs(gaps - usual) <= 0.1 * usual) >= 0.5:
            return usual
        return float(gaps.mean()) if gaps.mean() > 0 else None


@dataclass(frozen=True)
class Sample:
    """What a detector is fitted to.

    `incident` holds the values labelled as after a change. A stream's own history also has
    `episodes`: the rows (start, stop) of `normal` that were alarmed on and then ended by themselves.
    """

    normal: Series
    incident: Series | None = None
    skipped: dict[str, int] = field(default_factory=dict)
    episodes: tuple[tuple[int, int], ...] = ()


def numbers(given: ArrayLike, name: str) -> Floats:
    """One-dimensional floats, with NaN for None. Dates become Unix seconds."""
    try:
        array = np.asarray(given)
        if array.dtype.kind == "M":
            array = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        elif array.dtype == object and array.size and hasattr(array.flat[0], "timestamp"):
            array = np.array([moment.timestamp() for moment in array])
        # pandas gives read-only arrays, for which the whole loop would be compiled again.
        array = np.require(array, float, ["C", "W", "E"]) if array.ndim == 1 else array
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise CalibrationError(f"{name} must be a list of numbers: {error}.") from error
    if array.ndim != 1:
        raise CalibrationError(
            f"{name} must be a flat list of numbers, not of shape {array.shape}."
        )
    return array


def index_times(given: object) -> Floats | None:
    """The times of a pandas Series or DataFrame, if its index holds any."""
    index: Any = getattr(given, "index", None)
    dated = getattr(getattr(index, "dtype", None), "kind", "") == "M"
    return numbers(index.to_numpy("datetime64[us]"), "timestamps") if dated else None


def series(values: Floats, times: Floats | None = None, first: float = 0) -> Series:
    """The finite values, whose positions start at `first`."""
    whole = Series(values, np.arange(first, first + len(values), dtype=float), times)
    finite = np.isfinite(values)
    return whole if finite.all() else whole[finite]


def aligned(given: ArrayLike | None, name: str, count: int) -> Floats | None:
    """Timestamps or labels, checked to be one a value."""
    if given is None:
        return None
    array = numbers(given, name)
    if len(array) != count:
        raise CalibrationError(
            f"There are {len(array)} {name} for {count} values. Give one a value."
        )
    if not np.isfinite(array).all():
        raise CalibrationError(f"{name}[{np.argmin(np.isfinite(array))}] is missing. Fill it in.")
    return array


def prepare(sample: ArrayLike, timestamps: ArrayLike | None, labels: ArrayLike | None) -> Sample:
    values = numbers(sample, "sample")
    if len(values) > MAX_SAMPLE:
        raise CalibrationError(f"The sample has over {MAX_SAMPLE:,} values. Give fewer.")
    times = aligned(timestamps, "timestamps", len(values))
    marks = aligned(labels, "labels", len(values))
    if marks is not None and not np.isin(marks, (0, 1)).all():
        raise CalibrationError("labels must be 0 (in control) or 1 (after a change).")
    missing = int(np.sum(np.equal(np.asarray(sample), None))) if np.isnan(values).any() else 0  # type: ignore[call-overload]
    if times is not None:
        order = np.argsort(times, kind="stable")
        values, times, marks = values[order], times[order], None if marks is None else marks[order]
    # Positions end at -1, so that the stream's first value carries on from the sample's last.
    kept = series(values, times, -len(values))
    kept = Series(np.clip(kept.values, -LARGEST, LARGEST), kept.positions, kept.times)
    skipped = {"missing": missing, "non_finite": len(values) - len(kept) - missing}
    changed = np.zeros(len(kept), bool) if marks is None else marks[np.isfinite(values)] == 1
    if (count := int(np.sum(~changed))) < SMALLEST_SAMPLE:
        raise CalibrationError(
            f"The sample has too few usable in-control values ({count}). Give at least "
            f"{SMALLEST_SAMPLE}, and a thousand or more if you can."
        )
    return Sample(kept[~changed], kept[changed] if changed.any() else None, skipped)
