"""Finding the table in a text file: its delimiter, its header, and where its data begins."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from service.errors import BadInputError, TooLargeError
from service.intake import limits, numerals, times

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_LOOK = 200  # rows that settle the layout
_WIDEST = 1 << 20  # characters in a line
TIME_NAMES = re.compile(
    r"_?(?:time.?stamp|date.?time|time|date|ts|t|ds|epoch|unix|unixtime)(?:[\W_].*)?"
    r"|.*[\W_](?:time.?stamp|at|date)|last_(?:changed|updated)(?:_ts)?"
)
# The first cells of the rows with which InfluxDB describes the table below them.
_ANNOTATIONS = ("#group", "#default", "#datatype")
_CAPTIONS = ("name:", "tags:")
# sadf's records of a restart and of a comment, which are not rows of its table.
_SADF_EVENT = re.compile(r"^[^;\n]*;-1;[^;\n]*;(?:LINUX-RESTART|COM ).*", re.MULTILINE)
_COMMENTS = re.compile(r"\s*+(?:(#.*+)\s*+)++(.*)")  # the last of the first ones, and the next line
_EPOCH = re.compile(r"\d{10,19}(?:\.\d+)?")

Row = tuple[int, list[str]]  # a line's number, from 1, and its cells


@dataclass(frozen=True)
class Layout:
    """`sample` holds the first data rows, which start at `first_line`."""

    text: str
    delimiter: str
    header: list[str] | None
    width: int
    first_line: int
    sample: list[list[str]]


def find(text: str, delimiter: str | None) -> Layout:
    text = text.rstrip("\x1a\0").replace("\0", "\ufffd").replace("\r\n", "\n").replace("\r", "\n")
    if "# hostname;interval;" in text:
        text = _SADF_EVENT.sub("", text)
    if hint := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    if delimiter:
        delimiter = DELIMITERS.get(delimiter, "\t" if delimiter == "\\t" else delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise BadInputError(
                f"The delimiter must be one character, or one of {', '.join(DELIMITERS)}."
            )
    tables = []
    for mark in [delimiter] if delimiter else DELIMITERS.values():
        if found := _layout(_with_header(text, mark), mark):
            tables.append(found)
            if found.width > 1:
                break
    layout = next((each for each in tables if each.width > 1), tables[0] if tables else None)
    if layout is None:
        raise BadInputError("No rows of numbers were found. Give CSV with a column of values.")
    if not delimiter and layout.delimiter == ",":
        return _or_decimal_commas(layout, tables[0])
    return layout


def _with_header(text: str, delimiter: str) -> str:
    """The text with no mark before a header that is written as a comment, nor before later ones.

    Such a comment is right above the data, and has a name for each of its cells.
    """
    if not (found := _COMMENTS.match(text)):
        return text
    try:
        lines = (re.sub("^#+", "", found[1]).lstrip(" \t"), found[2])
        header, row = (trimmed(next(rows(line, delimiter), (0, []))[1]) for line in lines)
    except BadInputError:
        return text
    if (
        not 1
        < len(row)
        <= len(header)
        <= (len(row) if delimiter == " " else found[2].count(delimiter) + 1)
    ):
        return text
    prose = delimiter == " " and not TIME_NAMES.fullmatch(header[0].lower())
    if prose or _is_data(header) or not _is_data(row) or found[1].startswith(_ANNOTATIONS):
        return text
    mark, start = found[1].removesuffix(lines[0]), lines[0].partition(delimiter)[0] + delimiter
    rest = text[found.start(1) + len(mark) :]
    return text[: found.start(1)] + rest.replace(f"\n{mark}{start}", f"\n{start}")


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
        head = list(islice(_first_table(text, delimiter), _LOOK))
    except BadInputError:
        if delimiter == ",":
            raise
        return None
    data = [(line, cells) for line, cells in head if _is_data(cells)]
    if not data or (delimiter == " " and any(_is_one_cell(" ".join(c)) for _, c in data)):
        return None
    width = max(
        Counter(len(cells) for _, cells in data).items(), key=lambda seen: (seen[1], seen[0])
    )[0]
    # A title may hold a date or a number too, so the data begins where rows are like most others.
    usual = Counter(_kinds(cells, width) for _, cells in data).most_common(1)[0][0]
    start = next(i for i, (_, c) in enumerate(head) if _is_data(c) and _kinds(c, width) == usual)
    while start and _could_be(head[start - 1][1], usual):
        start -= 1
    named = [cells for _, cells in head[:start] if len(cells) >= width]
    if len(named) > 1 and all(re.fullmatch(r"[-=|: ]*|[(\[].*[)\]]", cell) for cell in named[-1]):
        named.pop()  # a rule, or a row of units
    header = names(named[-1]) if named else None
    above = head[start - 1][1] if start else []
    if not header and len(above) > 1 and not _is_data(above):  # the rows have a cell too many
        header, width = names(above), len(above)
    sample = [cells for _, cells in head[start:]]
    return Layout(text, delimiter, header, max(width, len(header or ())), head[start][0], sample)


def _is_one_cell(line: str) -> bool:
    """Whether a line's spaces are those of a date, or come before a unit."""
    with_unit = numerals.parts(line)[1] and numerals.kind(line) == "n"
    return bool(with_unit) or times.looks_like_date(line)


def _first_table(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, down to the header of a second table."""
    header: list[str] = []
    begun, size = False, 0
    for line, row in rows(text, delimiter):
        if not (cells := trimmed(row[: limits.COLUMNS + 1])) or is_annotation(cells, delimiter):
            continue
        if begun and (size > _WIDEST or is_next_header(cells, header)):
            return
        if _is_data(cells):
            begun, size = bool(header) or size > 0, size + len(cells)
        elif not begun and any(map(TIME_NAMES.fullmatch, map(str.lower, names(cells)))):
            header = names(cells)
        yield line, cells


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """Every row as it is written, less comments and empty lines."""
    source = io.StringIO(text)

    def lines() -> Iterator[str]:
        while line := source.readline(_WIDEST):
            if len(line) == _WIDEST:
                raise TooLargeError(
                    f"A line has over {_WIDEST:,} characters. Put one row on a line."
                )
            if line[0] == "#":
                first = line.partition(delimiter)[0].strip().lower()
                if first not in numerals.MISSING and first not in _ANNOTATIONS:
                    line = "\n"
            yield line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if row:
                yield reader.line_num, row
    except csv.Error as error:
        raise BadInputError(
            f"Line {reader.line_num} is not CSV ({error}). Check its quotes."
        ) from error


def trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def names(cells: list[str]) -> list[str]:
    return [cell.strip("\ufeff\u200b'") for cell in cells]


def is_annotation(cells: list[str], delimiter: str) -> bool:
    return cells[0] in _ANNOTATIONS or (delimiter == " " and cells[0] in _CAPTIONS)


def is_next_header(cells: list[str], header: list[str]) -> bool:
    """Whether a row among the data heads another table: it names the same column of times."""
    shared = set(names(cells[:64])).intersection(header[:64])
    return (
        len(cells) > 1
        and any(TIME_NAMES.fullmatch(name.lower()) for name in shared)
        and not _is_data(cells)
    )


def kind(cell: str) -> str:
    """d for a date, n for a number, u for a number with a unit that could be a name as well, t for
    other text, and a space for a missing value."""
    if cell.lower() in numerals.MISSING:
        return " "
    return "d" if times.looks_like_date(cell) else numerals.kind(cell)


def _kinds(cells: list[str], width: int) -> str:
    return "".join(map(kind, cells[: min(width, 64)])).ljust(min(width, 64))


def _is_data(cells: list[str]) -> bool:
    return any(kind(cell) in "dnu" for cell in cells[:64])


def _could_be(cells: list[str], usual: str) -> bool:
    """Whether a row above the first typical one is data too, with a gap or a mistake in it."""
    kinds = _kinds(cells, len(usual))
    if len(usual) == 1:
        return len(cells) == 1 and (
            kinds in " n" or (cells[0][0].isdigit() and " " not in cells[0])
        )
    lead = next((i for i, expected in enumerate(usual) if expected in "dnu"), 0)
    pairs = list(zip(kinds, usual, cells, strict=False))
    return (
        kinds[lead] == usual[lead]
        or (kinds[lead] == " " and all(own != "t" or other == "t" for own, other, _ in pairs))
        or (cells[0][:1].isdigit() and "n" in kinds)
        or any(
            own == other and (own == "d" or _EPOCH.fullmatch(cell)) for own, other, cell in pairs
        )
    )
