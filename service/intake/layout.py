"""Finding the table in a text file: its delimiter, its header, and where its data begins."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from service.errors import BadInputError, TooLargeError
from service.intake import numerals, times

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_LOOK = 200  # rows that settle the layout
_WIDEST = 1 << 20  # characters in a line

Row = tuple[int, list[str]]  # a line's number, from 1, and its cells


@dataclass(frozen=True)
class Layout:
    """`header` is in lower case. `sample` holds the first data rows, which start at `first_line`."""

    text: str
    delimiter: str
    header: list[str] | None
    width: int
    first_line: int
    sample: list[list[str]]

    def rows(self) -> Iterator[Row]:
        """The data rows, less blank ones, comments and repeats of the header."""
        for line, cells in _rows(self.text, self.delimiter):
            if line >= self.first_line and not (
                self.header and cells[0].lower() == self.header[0] and _names(cells) == self.header
            ):
                yield line, cells


def find(text: str, delimiter: str | None) -> Layout:
    text = text.rstrip("\x1a\0")
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = delimiter or hint[1], "#" + text
    if delimiter:
        delimiter = DELIMITERS.get(delimiter, "\t" if delimiter == "\\t" else delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise BadInputError(
                f"The delimiter must be one character, or one of {', '.join(DELIMITERS)}."
            )
    found = [_layout(text, mark) for mark in ([delimiter] if delimiter else DELIMITERS.values())]
    tables = [layout for layout in found if layout]
    layout = next((each for each in tables if each.width > 1), tables[0] if tables else None)
    if layout is None:
        raise BadInputError("No rows of numbers were found. Give CSV with a column of values.")
    if not delimiter and layout.delimiter == ",":
        return _or_decimal_commas(layout, tables[0])
    return layout


def _or_decimal_commas(split: Layout, whole: Layout) -> Layout:
    """Lines like 12,5 are two columns, or one with decimal commas. Only a header can say which."""
    if whole.width > 1 or not all(
        re.fullmatch(r"[-+]?[\d.]+(,\d+)?", row[0]) for row in whole.sample
    ):
        return split
    if whole.header and not split.header:
        return whole
    stamped = all(len(row[0]) >= 9 and row[0].isdigit() for row in split.sample)
    if split.header or split.width == 1 or stamped:
        return split
    raise BadInputError(
        f"Line {split.first_line}: {whole.sample[0][0]!r} could be two columns, or one number with "
        "a comma in it. Add a header, or give the option delimiter (--delimiter): comma or semicolon."
    )


def _layout(text: str, delimiter: str) -> Layout | None:
    try:
        rows = list(islice(_rows(text, delimiter), _LOOK))
    except BadInputError:
        if delimiter == ",":
            raise
        return None
    data = [(line, cells) for line, cells in rows if _is_data(cells)]
    if not data or (delimiter == " " and any(times.looks_like_date(" ".join(c)) for _, c in data)):
        return None
    width = max(
        Counter(len(cells) for _, cells in data).items(), key=lambda seen: (seen[1], seen[0])
    )[0]
    # A title may hold a date or a number too, so the data begins where rows are like most others.
    usual = Counter(_kinds(cells, width) for _, cells in data).most_common(1)[0][0]
    start = next(i for i, (_, c) in enumerate(rows) if _is_data(c) and _kinds(c, width) == usual)
    while start and _could_be(rows[start - 1][1], usual):
        start -= 1
    named = [cells for _, cells in rows[:start] if len(cells) >= width]
    if len(named) > 1 and all(re.fullmatch(r"[-=|: ]*|[(\[].*[)\]]", cell) for cell in named[-1]):
        named.pop()  # a rule, or a row of units
    header = _names(named[-1]) if named else None
    above = rows[start - 1][1] if start else []
    if not header and len(above) > 1 and not _is_data(above):  # the rows have a cell too many
        header, width = _names(above), len(above)
    sample = [cells for _, cells in rows[start:]]
    return Layout(text, delimiter, header, max(width, len(header or ())), rows[start][0], sample)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    source = io.StringIO(text, newline=None)

    def lines() -> Iterator[str]:
        while line := source.readline(_WIDEST):
            if len(line) == _WIDEST:
                raise TooLargeError(
                    f"A line has over {_WIDEST:,} characters. Put one row on a line."
                )
            yield "\n" if line[0] == "#" and line[:4].lower() != "#n/a" else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise BadInputError(
            f"Line {reader.line_num} is not CSV ({error}). Check its quotes."
        ) from error


def _names(cells: list[str]) -> list[str]:
    return [cell.lower().strip("\ufeff\u200b'") for cell in cells]


def kind(cell: str) -> str:
    """d for a date, n for a number, t for other text, and a space for a missing value."""
    if cell.lower() in numerals.MISSING:
        return " "
    return "d" if times.looks_like_date(cell) else "n" if numerals.is_number(cell) else "t"


def _kinds(cells: list[str], width: int) -> str:
    return "".join(map(kind, cells[: min(width, 64)])).ljust(min(width, 64))


def _is_data(cells: list[str]) -> bool:
    return any(kind(cell) in "dn" for cell in cells[:64])


def _could_be(cells: list[str], usual: str) -> bool:
    """Whether a row above the first typical one is data too, with a gap or a mistake in it."""
    kinds = _kinds(cells, len(usual))
    if len(usual) == 1:
        return len(cells) == 1 and (kinds == " " or (cells[0][0].isdigit() and " " not in cells[0]))
    lead = next(i for i, expected in enumerate(usual) if expected in "dn")
    return (
        kinds[lead] == usual[lead]
        or (kinds[lead] == " " and "n" in kinds and "t" not in kinds)
        or (cells[0][:1].isdigit() and "n" in kinds)
    )
