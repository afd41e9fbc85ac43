"""What each column of a table is for: times, values, labels, or perhaps the names of series."""

import re
from bisect import bisect
from dataclasses import dataclass

import numpy as np

from service import units
from service.errors import BadInputError
from service.intake import layout, numerals
from service.intake.grid import Grid
from service.intake.options import Options
from service.observations import Floats

_VALUE_NAMES = ("value", "values", "_value", "val", "y")
_LABEL_NAMES = ("label", "labels")
_UNIT_NAMES = ("unit", "units", "unit_of_measurement")
_ROW_NAMES = ("", "index", "id", "row", "#", "no", "no.", "unnamed: 0")
_QUALITY = re.compile(
    r"(?:(?P<of>.*[^\W_])[\W_]+)??(?:(?:data|opc)[ _]?)?quality(?:[ _]?code)?|statuscode"
)
# OPC UA's codes for no value begin with Bad. In OPC DA they are those below 64, and 192 is Good.
_BAD, _GOOD_CODE = re.compile(r"bad.*|\d|[1-5]\d|6[0-3]", re.IGNORECASE), "192"
_MOST_CODES = 16  # a column with more is a measurement that happens to reach 192
_CLOCK = re.compile(r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?")
# Numbers that rise through this range, in an unnamed column, are Unix time.
_EPOCH = 1e8
_LOOK = 50  # cells that settle what a column holds
_LOOK_IN_ALL = 100_000


@dataclass(frozen=True)
class Columns:
    """Columns by their place. None but `values` is wholly empty."""

    stamps: list[int]  # none, one, or a date and a time
    values: list[int]  # those that an option or a name such as `value` marks
    numeric: list[int]  # others that hold numbers
    texts: list[int]
    label: int | None
    unit: int | None
    quality: dict[int, int]  # for a column of values, the one that says which of them are bad


def find(grid: Grid, options: Options) -> Columns:
    names = grid.names
    heads, kinds = list[list[str]](), list[str]()
    for i in range(len(names)):
        cells = grid.head(i, _LOOK)
        if not (grid.has_only_digits(i) and numerals.plain(cells) is not None):
            cells = grid.cells(i)
        cells = list(filter(None, cells))
        heads.append(cells[:_LOOK])
        kinds.append(kinds_in(cells, len(names)))
    numeric = [i for i, kind in enumerate(kinds) if kind and kind.count("n") * 2 >= len(kind)]
    values = _values(names, kinds, options)
    stamps = _stamps(names, heads, kinds, numeric, set(values), options)
    rest = sorted({i for i, kind in enumerate(kinds) if kind}.difference(stamps, values))
    quality = _quality(grid, rest)
    rest = sorted(set(rest).difference(quality.values()))
    numeric = sorted(set(numeric).intersection(rest))
    label = next((i for i in numeric if names[i] in _LABEL_NAMES), None)
    numeric = [i for i in numeric if i != label]
    if not numeric and not values:  # series of text may outnumber those of numbers
        values = [i for i in rest if "n" in kinds[i] and i != label][:1]
    taken = {label, *numeric, *values}
    texts = [i for i in rest if i not in taken and kinds[i].count("d") * 2 <= len(kinds[i])]
    unit = next((i for i in texts if names[i] in _UNIT_NAMES and _are_units(grid.cells(i))), None)
    counters = [i for i in numeric if names[i] in _ROW_NAMES and _counts(heads[i])]
    if values or len(counters) < len(numeric):
        numeric = sorted(set(numeric).difference(counters))
    if not numeric and not values:  # a column with nothing in it yet is still the values'
        values = [i for i, name in enumerate(names) if name and not kinds[i] and i not in stamps][
            :1
        ]
    if not numeric and not values:
        raise BadInputError(
            "No column of numbers was found beside the timestamps. Check the options column "
            "(--column) and delimiter (--delimiter)."
        )
    if stamps and not options.time_column:
        _refuse_second_times(grid, stamps[0], values or numeric)
    return Columns(stamps, values, numeric, texts, label, unit, quality)


def _quality(grid: Grid, places: list[int]) -> dict[int, int]:
    """`flow quality` is that of `flow` or `flow value`. A plain `quality` is that of the columns
    before it, and the last one of those after it too."""
    stems = {name.removesuffix("value").rstrip(" ._"): i for i, name in enumerate(grid.names)}
    plain, found = list[int](), dict[int, int]()
    for i in places:
        if name := _QUALITY.fullmatch(grid.names[i][:200]):
            marks = {cell.lower() for cell in grid.cells(i)}
            coded = _GOOD_CODE in marks and len(marks) <= _MOST_CODES
            if coded or any(mark.startswith(("good", "bad")) for mark in marks):
                if not name["of"]:
                    plain.append(i)
                elif name["of"] in stems:
                    found[stems[name["of"]]] = i
    every = range(len(grid.names) if plain else 0)
    return {i: plain[min(bisect(plain, i), len(plain) - 1)] for i in every} | found


def good(cells: list[str], marks: list[str]) -> list[str]:
    """The cells, with those emptied whose quality is bad."""
    bad = set(filter(_BAD.fullmatch, set(marks)))
    return ["" if mark in bad else cell for cell, mark in zip(cells, marks, strict=True)]


def kinds_in(cells: list[str], among: int) -> str:
    """The kinds of some of the cells that are not missing; of fewer, if `among` many columns."""

    def spread(cells: list[str]) -> list[str]:  # an odd step meets both of two series in turn
        return cells[:: len(cells) // min(_LOOK, _LOOK_IN_ALL // among) | 1]

    if numerals.plain(sample := spread(cells)) is not None:
        return "n" * len(sample)
    if any(cell.lower() in numerals.MISSING for cell in sample):
        sample = spread([cell for cell in cells if cell.lower() not in numerals.MISSING])
    kinds = "".join(map(layout.kind, sample))
    if "u" not in kinds:
        return kinds
    written = {numerals.parts(cell)[1] for cell, k in zip(sample, kinds, strict=True) if k == "u"}
    return kinds.replace("u", "n" if len(set(map(units.kind, written))) == 1 else "t")


def _values(names: list[str], kinds: list[str], options: Options) -> list[int]:
    if options.column:
        place = named(options.column, names, "column")
        if options.column.strip().lower() != names[place]:
            return [place]
        name = names[place]
    else:
        usual = ("state", *_VALUE_NAMES) if "entity_id" in names else _VALUE_NAMES
        filled = [name for name, kind in zip(names, kinds, strict=True) if kind]
        if not (name := next((name for name in usual if name in filled), "")):
            return []
    return [i for i, own in enumerate(names) if own == name]


def _stamps(
    names: list[str],
    heads: list[list[str]],
    kinds: list[str],
    numeric: list[int],
    values: set[int],
    options: Options,
) -> list[int]:
    if options.time_column:
        unused = options.time_column.lower() == "none"
        stamps = [] if unused else [named(options.time_column, names, "time_column")]
    else:
        stamps = [i for i, kind in enumerate(kinds) if kind.count("d") * 2 > len(kind)]
        stamps.sort(key=lambda i: (names[i] != "_time", len(set(heads[i])) == 1))
        stamps = stamps or [
            i for i, name in enumerate(names) if kinds[i] and layout.TIME_NAMES.fullmatch(name)
        ]
        if not stamps and len(numeric) > 1:
            stamps = [i for i in numeric if _rises(heads[i]) and _is_epoch(heads[i][0])]
        stamps = [i for i in stamps if i not in values and (len(names) > 1 or "n" not in kinds[0])]
    if stamps and (after := stamps[0] + 1) < len(names):
        date, clock = ("".join(heads[i][:1]) for i in (stamps[0], after))
        if _CLOCK.fullmatch(clock) and ":" not in date:
            return [stamps[0], after]
    return stamps[:1]


def _refuse_second_times(grid: Grid, stamp: int, values: list[int]) -> None:
    """Tables set side by side, as Time 1, a, Time 2, b, have times that are not each other's."""
    name = grid.names[stamp].rstrip("0123456789 ._")
    for i in range(stamp + 2, max(values)):
        alike = name and grid.names[i].rstrip("0123456789 ._") == name
        if alike and grid.columns[i] != grid.columns[stamp]:
            raise BadInputError(
                f"Columns {stamp + 1} and {i + 1} hold different times. Join the series by time, or "
                "choose a pair with the option time_column (--time-column) and column (--column)."
            )


def _is_epoch(cell: str) -> bool:
    number = numerals.plain([cell])
    return number is not None and bool(number[0] > _EPOCH)


def _are_units(cells: list[str]) -> bool:
    return all(map(units.is_known, set(cells)))


def named(wanted: str, names: list[str], option: str) -> int:
    name = wanted.strip().lower()
    if name in names:
        return names.index(name)
    if name.isascii() and name.isdigit() and len(name) < 9 and 1 <= int(name) <= len(names):
        return int(name) - 1
    listed = ", ".join(repr(name[:40]) for name in names[:20] if name) or "unnamed"
    garbled = (
        " For another alphabet, give the option encoding (--encoding)."
        if not name.isascii()
        else ""
    )
    raise BadInputError(
        f"There is no column {wanted[:60]!r}; the columns are {listed}. Give the option {option} "
        f"(--{option.replace('_', '-')}) one of those, or a number from 1 to {len(names)}.{garbled}"
    )


def _steps(cells: list[str]) -> Floats:
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.diff(np.array(cells, dtype=float))
    except ValueError:
        return np.array([np.nan])


def _rises(cells: list[str]) -> bool:
    steps = _steps(cells)
    return bool(
        cells and (np.mean(steps >= 0) > 0.9 or np.mean(steps <= 0) > 0.9 if len(steps) else True)
    )


def _counts(cells: list[str]) -> bool:
    return bool(np.all(np.abs(_steps(cells)) == 1))
