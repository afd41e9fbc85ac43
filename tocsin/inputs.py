"""Python's values and timestamps, as the batches that a detector takes."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from msgspec import structs

from calibration import CalibrationError
from calibration.online import NO_TIMES, Batch, Frame, checked_name
from calibration.terms import sample
from calibration.terms.distribution import Floats
from service.errors import BadInputError
from service.intake import times


def batch(values: Any, timestamps: Any, out_of: Any = None) -> Batch | Frame:
    """Numbers are a stream's. A DataFrame, a dict of lists or a list of dicts is a group's."""
    if out_of is not None:
        sent, given = batch(values, timestamps), batch(out_of, None)
        names, own = (getattr(each, "names", ()) for each in (sent, given))
        if set(names) != set(own) or sent.values.shape != given.values.shape:
            raise CalibrationError(
                "out_of must have one denominator for each value, by the same names."
            )
        order = [own.index(name) for name in names] or slice(None)
        return structs.replace(sent, out_of=given.values[..., order])
    timestamps = sample.index_times(values) if timestamps is None else timestamps
    if isinstance(values, list | tuple) and values and all(isinstance(v, Mapping) for v in values):
        names = dict.fromkeys(name for row in values for name in row)
        values = {name: [row.get(name) for row in values] for name in names}
    if not (isinstance(values, Mapping) or hasattr(values, "columns")):
        numbers = _numbers(values, "values")
        return Batch(numbers, _times(timestamps, len(numbers)), int(np.isnan(numbers).sum()))
    members = [(checked_name(str(name)), own) for name, own in values.items()]
    columns = {name: _numbers(own, f"The values of {name!r}") for name, own in members}
    if not columns or len(columns) < len(members):
        raise CalibrationError("A group needs at least one member, and each a name of its own.")
    if len({len(column) for column in columns.values()}) > 1:
        raise CalibrationError("The members have different numbers of values. Give None for a gap.")
    rows = np.column_stack(list(columns.values()))
    return Frame(tuple(columns), rows, _times(timestamps, len(rows)))


def _numbers(given: Any, name: str) -> Floats:
    numbers = sample.numbers(given, name)
    if (kind := np.asarray(given).dtype).kind in "USMmc":
        raise CalibrationError(
            f"{name} must be real numbers, not {kind.type.__name__.rstrip('_')}."
        )
    return numbers


def _times(given: Any, count: int) -> Floats:
    """Unix seconds. As in a file, a time with no zone is UTC."""
    if given is None:
        return NO_TIMES
    try:
        if isinstance(given, str) or not hasattr(given, "__len__"):
            raise CalibrationError("timestamps must be a list, with one for each value.")
        if getattr(getattr(given, "dtype", None), "kind", "O") in "OU":
            given = [_seconds(moment) for moment in given]
        seconds = sample.aligned(given, "timestamps", count)
        assert seconds is not None
        return times.from_numbers(seconds)
    except BadInputError as error:
        raise CalibrationError(str(error)) from error


def _seconds(moment: Any) -> Any:
    if moment != moment:  # NaN or NaT
        return np.nan
    if isinstance(moment, datetime):
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if isinstance(moment, date):
        return datetime(moment.year, moment.month, moment.day, tzinfo=UTC).timestamp()
    if isinstance(moment, np.datetime64):
        return sample.numbers([moment], "timestamps")[0]
    if isinstance(moment, str):
        return times.from_texts([moment], lambda _: "timestamps")[0]
    return moment
