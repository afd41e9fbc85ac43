"""A file's cells, column by column. Tables that follow one another are joined by their headers."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from msgspec import DecodeError
from msgspec.json import Decoder
from numpy.typing import ArrayLike, NDArray

from service.errors import BadInputError, TooLargeError
from service.intake import layout, limits
from service.intake.layout import Layout
from service.observations import Floats

Rows = NDArray[np.intp]

_END = "\0"  # ends each cell of a column; `layout.find` leaves none in the text
_NUMBERS = Decoder(list[float])
# Rows that only frame a table: rules, a fence of Markdown, and a database shell's count.
_FRAME = re.compile(r"-{3,}(?: -{3,})+|```\w*|\(\d+ rows?\)")
_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)
_CELLS_AT_ONCE = 1 << 15
# Short rows are padded to the table's width, up to this many cells for each character of the file.
_PADDING, _FEW_CELLS = 4, 1 << 20
_HEADER_COST = 8  # rows that take as long to pad as one more table does


@dataclass(frozen=True)
class Grid:
    """A column is kept as one text, since a string for each cell takes many times the memory."""

    headers: list[str]  # as written
    names: list[str]  # in lower case
    columns: list[str]
    lines: list[int]  # of each row, in the file
    declared: set[int]  # columns that the file marks as naming its series
    tables: list[tuple[int, frozenset[int]]]  # the first row of each, and its columns

    def cells(self, column: int) -> list[str]:
        return list(map(str.strip, self.columns[column].split(_END)[:-1]))

    def head(self, column: int, count: int) -> list[str]:
        return list(map(str.strip, self.columns[column].split(_END, count)[:-1]))

    def has_only_digits(self, column: int) -> bool:
        """Whether a column holds nothing but the characters of plain numbers."""
        return not self.columns[column].encode().translate(None, b"0123456789.eE+-\0")

    def numbers(self, column: int) -> Floats | None:
        """The column, if every cell is a number as JSON writes it: by far the quickest to read."""
        try:
            found = _NUMBERS.decode(f"[{self.columns[column][:-1].replace(_END, ',')}]")
        except DecodeError:
            return None
        return np.fromiter(found, float, len(found)) if len(found) == len(self.lines) else None

    def blanked(self, column: int) -> "Grid":
        """With a column empty and unnamed, so that it is taken for nothing."""
        headers, names, columns = list(self.headers), list(self.names), list(self.columns)
        headers[column], names[column], columns[column] = "", "", _END * len(self.lines)
        return Grid(headers, names, columns, self.lines, self.declared - {column}, self.tables)

    def has(self, column: int) -> NDArray[np.bool_] | None:
        """Which rows are of a table with the column; None if all are."""
        held = [column in columns for _, columns in self.tables]
        return None if all(held) else self.by_row(held)

    def by_row(self, by_table: ArrayLike) -> NDArray[Any]:
        return np.repeat(by_table, np.diff([*(start for start, _ in self.tables), len(self.lines)]))


def read(found: Layout, most: int) -> Grid:
    """At most `most` data rows, less blank ones, comments and headers."""
    header = found.header or []
    first = header + [""] * (found.width - len(header))
    builder, notes = _Builder(most, max(_PADDING * len(found.text), _FEW_CELLS)), list[list[str]]()
    kinds = [layout.kind(cell) for cell in found.sample[0][:64]]
    probe = next((kinds.index(kind) for kind in "dn" if kind in kinds), 0)
    title, width = "".join(header[probe : probe + 1]), -1
    timed = "d" in kinds or layout.TIME_NAMES.fullmatch(title.lower())
    for line, row in layout.rows(found.text, found.delimiter):
        # Nearly every row is whole and has digits where the first has, so it needs no more care.
        cell = row[probe] if len(row) == width > probe else ""
        if notes or cell == title or not cell.lstrip("-")[:1].isdigit():
            if not (row := layout.trimmed(row)):
                continue
            if layout.is_annotation(row, found.delimiter):
                notes[:] = [*notes[-3:], row]
                continue
            if line < found.first_line or _FRAME.fullmatch(" ".join(row)):
                continue
            if timed and (_TOTAL.fullmatch("".join(row[probe : probe + 1])) or {*row} <= {"", "-"}):
                continue
            if row[1:] == ["error", "reference"]:
                raise BadInputError(
                    f"Line {line}: InfluxDB ended this export with an error. Export it again."
                )
            if width < 0 or _is_repeat(row, header):
                begun, width = width >= 0, builder.begin(first, notes)
                if begun:
                    continue
            elif row[1:3] == ["result", "table"] or layout.is_next_header(row, header):
                width = builder.begin(layout.names(row), notes)
                continue
            notes.clear()
            row = _whole(row, width, line, builder.aligned)
        builder.waiting.append(row)
        builder.lines.append(line)
        if len(builder.waiting) * width > _CELLS_AT_ONCE and len(builder.waiting) >= 64:
            builder.flush()
    return builder.grid()


def _is_repeat(cells: list[str], header: list[str]) -> bool:
    return len(cells) == len(header) and all(
        cell.lower() == name.lower() for cell, name in zip(layout.names(cells), header, strict=True)
    )


def _whole(cells: list[str], width: int, line: int, aligned: bool) -> list[str]:
    if len(cells) > width:
        raise BadInputError(
            f"Line {line} has {len(cells)} cells, where the table has {width}. Quote any "
            "number with a comma in it, or give the option delimiter (--delimiter)."
        )
    if aligned and 1 < len(cells) < width:
        raise BadInputError(
            f"Line {line} has a gap, and spaces do not tell in which column. Export with -format csv."
        )
    return cells + [""] * (width - len(cells))


class _Builder:
    """Turns rows into columns, a few at a time."""

    def __init__(self, most_rows: int, most_cells: int) -> None:
        self.most_rows, self.most_cells = most_rows, most_cells
        self.waiting: list[list[str]] = []
        self.lines: list[int] = []
        self.places: dict[tuple[str, int], int] = {}  # by a header, and which of that name it is
        self.pieces: list[list[str]] = []
        self.declared: set[int] = set()
        self.tables: list[tuple[int, frozenset[int]]] = []
        self.current: list[int] = []  # the place of each of the current table's columns
        self.defaults: dict[int, str] = {}
        self.begun = self.copied = 0  # headers, and characters of defaults in rows
        self.aligned = False  # by spaces, as InfluxDB's shell does it

    def begin(self, header: list[str], notes: list[list[str]]) -> int:
        """Start a table, use up the annotations above it, and give its width."""
        self.flush()
        self.begun += 1
        limits.within(self.begun, limits.FILE_SERIES, "headers")
        seen = Counter[str]()
        self.current, self.defaults = [], {}
        for name in header:
            seen[name] += 1
            self.current.append(self._place(name, seen[name]))
        for first, *cells in notes:
            marked = zip(self.current[1:], cells, strict=False)
            if first == "#default":
                self.defaults |= {place: cell for place, cell in marked if cell}
            elif first == "#group":
                self.declared |= {place for place, cell in marked if cell.lower() == "true"}
            elif first.endswith(":"):
                self.defaults[place := self._place(first[:-1], 0)] = "".join(cells)
                self.declared.add(place)
                self.aligned = True
        notes.clear()
        columns = frozenset(self.current)
        if self.tables and self.tables[-1][0] == len(self.lines):
            self.tables.pop()  # it had no rows
        if not self.tables or self.tables[-1][1] != columns:
            self.tables.append((len(self.lines), columns))
        return len(header)

    def _place(self, name: str, which: int) -> int:
        if (name, which) not in self.places:
            self.places[name, which] = len(self.pieces)
            self.pieces.append([_END * len(self.lines)])
            limits.within(len(self.pieces), limits.COLUMNS, "columns")
            self._check()
        return self.places[name, which]

    def _check(self) -> None:
        limits.within(len(self.lines), self.most_rows, "rows")
        rows = len(self.lines) + _HEADER_COST * self.begun
        if rows * len(self.pieces) + self.copied // _PADDING > self.most_cells:
            raise TooLargeError(
                f"Most rows are far shorter than the header and its defaults: filled in, they pass the "
                f"limit of {self.most_cells:,} cells for a file of this size. Give each table its own file."
            )

    def flush(self) -> None:
        if not self.waiting:
            return
        self.copied += len(self.waiting) * sum(map(len, self.defaults.values()))
        self._check()
        given = dict(zip(self.current, zip(*self.waiting, strict=True), strict=True))
        for place, pieces in enumerate(self.pieces):
            cells = given.get(place) or repeat("", len(self.waiting))
            default = self.defaults.get(place)
            pieces.append(_END.join([c or default for c in cells] if default else cells) + _END)
        self.waiting.clear()

    def grid(self) -> Grid:
        self.flush()
        headers = [name for name, _ in self.places]
        names, columns = [name.lower() for name in headers], list(map("".join, self.pieces))
        return Grid(headers, names, columns, self.lines, self.declared, self.tables)
