"""Observations as a detector takes them, and the names of streams and groups."""

from typing import TypeVar

import numpy as np
from msgspec import Struct, structs

from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError

LONGEST_NAME = 1024
# The range of timestamps in Unix seconds: from the 17th century to after the year 5000.
EARLIEST, LATEST = -1e10, 1e11
NO_TIMES = np.empty(0)
GROUP_MARK = "\x1f"
MOST_MEMBERS = 5000
# Names that Prometheus gives to running totals.
COUNTERS = ("_total", "_count", "_sum", "_bucket")


class Batch(Struct, frozen=True, gc=False):
    """Values for one stream, in the order given.

    NaN stands for a value that is `missing` or not a number, and in `times` (Unix seconds) for a
    value with no timestamp. `times` is empty when none has one.
    """

    values: Floats
    times: Floats = NO_TIMES
    missing: int = 0
    unit: str = ""  # as a file wrote it beside the values
    ended: bool = False  # its sender says that the series has gone
    out_of: Floats | None = None  # each value's denominator

    def split(self, size: int, sort: bool) -> tuple["Batch", "Batch"]:
        """The first values and the others, as given or in the order of their timestamps."""
        first, rest = _split(self, size, sort)
        missing = min(self.missing, int(np.isnan(first.values).sum()))
        return (
            structs.replace(first, missing=missing, ended=self.ended and not len(rest.values)),
            structs.replace(rest, missing=self.missing - missing),
        )


class Frame(Struct, frozen=True, gc=False):
    """Whole rows for a group, with a column for each of the `names`. The rest is as in a `Batch`."""

    names: tuple[str, ...]
    values: Floats
    times: Floats = NO_TIMES
    ended: bool = False
    out_of: Floats | None = None

    def split(self, size: int, sort: bool) -> tuple["Frame", "Frame"]:
        return _split(self, size, sort)


Sent = TypeVar("Sent", Batch, Frame)


def _split(sent: Sent, size: int, sort: bool) -> tuple[Sent, Sent]:
    if sort and np.any(sent.times[1:] < sent.times[:-1]):
        sent = _rows(sent, np.argsort(sent.times, kind="stable"))
    return _rows(sent, slice(size)), _rows(sent, slice(size, None))


def _rows(sent: Sent, rows: slice | np.ndarray) -> Sent:
    out_of = None if sent.out_of is None else sent.out_of[rows]
    return structs.replace(sent, values=sent.values[rows], times=sent.times[rows], out_of=out_of)


def named_as_counter(name: str) -> bool:
    return name.partition("{")[0].endswith(COUNTERS)


def group_key(name: str) -> str:
    """A group is kept as a stream, under a name that no stream can have."""
    return GROUP_MARK + name


def is_group(key: str) -> bool:
    return key[:1] == GROUP_MARK


def title(key: str) -> str:
    """A stream's or a group's name, as users know it."""
    return key.removeprefix(GROUP_MARK)


def checked_name(name: object) -> str:
    """The name, if a stream may have it."""
    if not isinstance(name, str) or name in ("", ".", ".."):
        raise CalibrationError('A stream needs a name, as text such as "api.latency".')
    if len(name) > LONGEST_NAME or not name.isprintable():
        raise CalibrationError(
            f"The stream name {name[:40]!r} has control characters, or over {LONGEST_NAME} "
            "characters. Use a shorter name of printable text."
        )
    return name
