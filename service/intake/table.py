"""The one reader for CSV and for saved JSON, from a file or a request."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec import structs

from service.errors import BadInputError
from service.intake import (
    columns,
    documents,
    grid,
    keys,
    layout,
    limits,
    matrix,
    numerals,
    text,
    times,
)
from service.intake.columns import Columns
from service.intake.grid import Grid, Rows
from service.intake.options import Options, chosen, listed
from service.observations import NO_TIMES, Batch, Floats

__all__ = ["Contents", "Options", "Table", "contents", "read", "read_all"]

# The years 1990 to 2060, as spreadsheets number their days.
_SERIAL = (32874, 58441)
_PREAMBLE = re.compile(rb"\A(?:(?:```|//|#).*\n)+")  # a fence of Markdown, or comments
_TITLED = re.compile(rb".*[\]}]\s*\n\w")  # a whole line in brackets, and then a table


class Table(NamedTuple):
    batch: Batch
    labels: Floats | None


class Contents(NamedTuple):
    """A file's series by name, the data rows (from 0) of each, and series that hold no numbers.

    `notes` has each data row's cell of the column that was asked for."""

    tables: dict[str, Table]
    rows: dict[str, Rows]
    passed_over: list[str]
    notes: Sequence[str] = ()


def read(data: bytes, options: Options, most: int) -> Table:
    """The values, timestamps and 0/1 labels of at most `most` data rows, in the file's order.

    A file of several series is refused, unless the options choose one.
    """
    if matrix.is_answer(data):
        return Table(matrix.read(data, options.series, most), None)
    if _is_json(data):
        return next(iter(read_all(data, options, most).values()))
    file = _open(data, options, most)
    series, _ = file.series(every_column=False)
    if len(series) > 1:
        raise BadInputError(file.why_several(series))
    return next(iter(file.tables(series).values()))


def read_all(
    data: bytes, options: Options, most: int, every_column: bool = False
) -> dict[str, Table]:
    """Every series of a file, by name. Those of a wide table all have all its rows.

    A column named `value` is the only one read, unless `every_column` asks for the others too.
    """
    if every_column and not _is_json(data):  # for a group, whose limit is on its values
        file = _open(data, options, most)
        series, _ = file.series(every_column)
        limits.within(sum(len(each.rows) for each in series.values()), most, "values")
        return file.tables(series)
    return contents(data, options, most, every_column).tables


def contents(
    data: bytes,
    options: Options,
    most: int,
    every_column: bool = False,
    noted: str | None = None,
    out_of: str | None = None,
) -> Contents:
    """What `read_all` gives, and where in the file it was. The column `out_of` has each row's denominator."""
    if not _is_json(data):
        file = _open(data, options, most, noted, out_of)
        series, passed_over = file.series(every_column)
        rows = {name: each.rows for name, each in series.items()}
        return Contents(file.tables(series), rows, passed_over, file.notes)
    if noted or out_of:
        flag = "--label-column" if noted else "--out-of"
        raise BadInputError(f"JSON has no columns. Leave out {flag}.")
    batches = documents.saved(data, most)
    ends = np.cumsum([len(batch.values) for batch in batches.values()])
    rows = dict(zip(batches, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    names = [chosen(options.series, batches)] if options.series else batches
    tables = {name: Table(batches[name], None) for name in names}
    return Contents(tables, {name: rows[name] for name in names}, [])


class _Series(NamedTuple):
    column: int
    rows: Rows


@dataclass(frozen=True)
class _File:
    """A table whose times and keys are known, and whose values are not yet read."""

    grid: Grid
    columns: Columns
    keys: list[int]
    times: Floats  # NaN for a row with none
    options: Options
    comma_is_free: bool
    notes: Sequence[str]
    out_of: Floats | None

    def series(self, every_column: bool) -> tuple[dict[str, _Series], list[str]]:
        """The series that the options ask for, and the names of those that hold no numbers."""
        places, groups = self._value_columns(every_column), keys.split(self.grid, self.keys)
        limits.within(len(places) * len(groups), limits.FILE_SERIES, "series")
        prefixes = self._key_names(groups, alone=len(places) == 1)
        # A key is repeated in the name of each column, and a header in that of each key.
        spelt = len(places) * sum(map(len, prefixes)) + len(groups) * sum(
            map(len, self._headers(places))
        )
        limits.within(
            spelt * (len(places) > 1 and bool(self.keys)), limits.NAMES, "characters of names"
        )
        found, wordy = dict[str, _Series](), list[str]()
        for place in places:
            header, has = self.grid.headers[place] or str(place + 1), self.grid.has(place)
            cells = self.grid.cells(place) if len(groups) > 1 else []
            for prefix, rows in zip(prefixes, groups, strict=True):
                if not len(rows := rows if has is None else rows[has[rows]]):
                    continue
                name = f"{prefix},{header}" if prefix and len(places) > 1 else prefix or header
                while name in found:
                    name += f" ({len(found) + 1})"
                found[name] = _Series(place, rows)
                if cells and not _has_numbers(_taken(cells, rows), len(places) * len(groups)):
                    wordy.append(name)
        if self.options.series:
            name = chosen(self.options.series, found)
            return {name: found[name]}, []
        if len(wordy) == len(found):
            return found, []
        for name in wordy:
            del found[name]
        return found, wordy

    def why_several(self, series: dict[str, _Series]) -> str:
        places = sorted({each.column for each in series.values()})
        if self.keys and len(places) < len(series):
            return (
                f"The file holds {len(series):,} series ({listed(series)}), told apart by the column "
                f"{listed(self._headers(self.keys))}. Choose one with the option series (--series). "
                "If it is one series, give the option series_column (--series-column) as none."
            )
        if len(names := {self.grid.names[place] for place in places}) == 1 and any(names):
            return (
                f"Several columns are named {names.pop()[:60]!r}. Give the option column (--column) "
                "a number."
            )
        return (
            f"Several columns hold numbers ({listed(self._headers(places))}). Choose with the "
            "option column (--column)."
        )

    def tables(self, series: dict[str, _Series]) -> dict[str, Table]:
        labels = None
        if self.columns.label is not None:
            cells = self.grid.cells(self.columns.label)
            labels = numerals.read(cells, _lines(self.grid), None, False).values
        tables = {}
        for place, named in groupby(series.items(), key=lambda item: item[1].column):
            read_rows = self._reader(place)
            for name, (_, rows) in named:
                where = _lines(self.grid, rows, f" ({name[:60]})" if len(series) > 1 else "")
                batch = self._timed(read_rows(rows, where), rows, where)
                batch = self._with_denominators(batch, rows, where)
                tables[name] = Table(batch, None if labels is None else labels[rows])
        return tables

    def _with_denominators(self, batch: Batch, rows: Rows, where: Callable[[int], str]) -> Batch:
        if self.out_of is None:
            return batch
        out_of = self.out_of[rows]
        if (lacking := np.isnan(out_of) & ~np.isnan(batch.values)).any():
            raise BadInputError(
                f"{where(int(lacking.argmax()))} has no denominator. Add one, or remove the row."
            )
        return structs.replace(batch, out_of=out_of)

    def _reader(self, place: int) -> Callable[[Rows, Callable[[int], str]], Batch]:
        """What reads some rows of a column. Each series has its own unit and decimal mark."""
        decimal, quality = self.options.decimal, self.columns.quality.get(place)
        with_unit = self.columns.unit == place + 1 and place + 1 not in self.keys
        plain = not (with_unit or decimal or self.comma_is_free) and quality is None
        if plain and (numbers := self.grid.numbers(place)) is not None:
            return lambda rows, _: Batch(numbers[rows])
        cells = self.grid.cells(place)
        if with_unit:
            cells = list(map(_with_unit, cells, self.grid.cells(place + 1)))
        if quality is not None and quality not in self.keys:
            cells = columns.good(cells, self.grid.cells(quality))
        return lambda rows, where: numerals.read(
            _taken(cells, rows), where, decimal, self.comma_is_free
        )

    def _timed(self, found: Batch, rows: Rows, where: Callable[[int], str]) -> Batch:
        if not len(self.times):
            return found
        moments = self.times if len(rows) == len(self.times) else self.times[rows]
        if (lacking := np.isnan(moments) & ~np.isnan(found.values)).any():
            raise BadInputError(
                f"{where(int(lacking.argmax()))} has no timestamp. Add one, or remove the row."
            )
        return Batch(found.values, times.carried(moments), found.missing, found.unit)

    def _value_columns(self, every_column: bool) -> list[int]:
        marked = self.columns.values
        if marked and (self.options.column or not every_column):
            return marked
        numeric = [i for i in self.columns.numeric if i not in self.keys]
        measured = [i for i in numeric if not keys.is_identifier(self.grid, i)]
        if not (marked or numeric):
            raise BadInputError(
                "No column of numbers is left for the values. Check the option series_column "
                "(--series-column)."
            )
        return sorted(marked + measured) or numeric

    def _key_names(self, groups: list[Rows], alone: bool) -> list[str]:
        """What each group's key cells say. A lone series in long form has a name of this kind too."""
        places = self.keys
        if not places and alone and self.columns.values and not self.options.series_column:
            named = [i for i in self.columns.texts if keys.names_series(self.grid.names[i])]
            places = [i for i in named if len(set(self.grid.cells(i))) == 1][-1:]
        firsts = np.array([rows[0] for rows in groups])
        parts = [_taken(self.grid.cells(place), firsts) for place in places]
        empty = "(empty)" * (alone or len(self.grid.tables) == 1)  # else its table has no such key
        names = [",".join(filter(None, each)) or empty for each in zip(*parts, strict=True)]
        return names or [""]

    def _headers(self, places: list[int]) -> list[str]:
        return [self.grid.headers[place] or str(place + 1) for place in places]


def _is_json(data: bytes) -> bool:
    head = _PREAMBLE.sub(b"", data[:4096])
    return documents.is_json(head) and not _TITLED.match(head)


def _open(
    data: bytes, options: Options, most: int, noted: str | None = None, out_of: str | None = None
) -> _File:
    lines = max(data.count(b"\n"), data.count(b"\r"))  # quicker than finding out by reading
    limits.within(lines, 3 * most, "lines")
    shape = layout.find(text.decode(data, options.encoding), options.delimiter)
    cells = grid.read(shape, most)
    if not cells.lines:
        raise BadInputError("No rows of numbers were found. Give CSV with a column of values.")
    notes: Sequence[str] = ()
    if noted:
        notes = cells.cells(place := columns.named(noted, cells.names, "label_column"))
        timing = layout.TIME_NAMES.fullmatch(cells.names[place]) or noted == options.time_column
        cells = cells if timing else cells.blanked(place)
    totals = None
    if out_of:
        place, free = columns.named(out_of, cells.names, "out_of"), shape.delimiter == ";"
        totals = numerals.read(cells.cells(place), _lines(cells), options.decimal, free).values
        cells = cells.blanked(place)
    found = columns.find(cells, options)
    moments = _times(cells, found.stamps, options) if found.stamps else NO_TIMES
    if not (wanted := options.series_column):
        places = keys.find(cells, found, times.carried(moments))
    elif wanted.lower() == "none":
        places = []
    else:
        names = [wanted] if wanted.lower() in cells.names else wanted.split(",")
        places = sorted({columns.named(name, cells.names, "series_column") for name in names})
    return _File(cells, found, places, moments, options, shape.delimiter == ";", notes, totals)


def _times(cells: Grid, stamps: list[int], options: Options) -> Floats:
    written, where = cells.cells(stamps[0]), _lines(cells)
    if len(stamps) > 1:
        written = [" ".join(p).strip() for p in zip(written, cells.cells(stamps[1]), strict=True)]
    moments = times.from_texts(written, where, options.date_order)
    # A long file repeats its timestamps too, but has enough digits to tell seconds apart.
    rounded = "+" in (column := cells.columns[stamps[0]]) and re.search(
        r"\b\d\.?\d{0,8}[eE]\+\d", column
    )
    if rounded and len(set(written)) < 0.7 * len(written):
        raise BadInputError(
            f"Timestamps such as {written[0]!r} have lost their digits, as spreadsheets do to long "
            "numbers. Export them in full, or give the option time_column (--time-column) as none."
        )
    known = moments[~np.isnan(moments)]
    days = len(known) and _SERIAL[0] < known.min() and known.max() < _SERIAL[1]
    if days and not options.time_column and ":" not in written[0]:
        raise BadInputError(
            f"{where(0)}: {written[0]!r} could be seconds, or a spreadsheet's number for a day. Format "
            "the column as dates, or name it in the option time_column (--time-column) for seconds."
        )
    return moments


def _lines(cells: Grid, rows: Rows | None = None, note: str = "") -> Callable[[int], str]:
    return lambda i: f"Line {cells.lines[i if rows is None else rows[i]]}{note}"


def _taken(cells: list[str], rows: Rows) -> list[str]:
    return cells if len(rows) == len(cells) else [cells[row] for row in rows.tolist()]


def _has_numbers(cells: list[str], among: int) -> bool:
    if numerals.plain(cells[:50]) is not None:
        return True
    kinds = columns.kinds_in(cells, among)
    return bool(kinds) and kinds.count("n") * 2 >= len(kinds)


def _with_unit(cell: str, unit: str) -> str:
    return (
        f"{cell} {unit}"
        if unit and cell[-1:].isdigit() and cell.lower() not in numerals.MISSING
        else cell
    )
