"""A column of numbers as people, spreadsheets and dashboards write them."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from service import units
from service.errors import BadInputError
from service.observations import NO_TIMES, Batch, Floats

Decimal = Literal["point", "comma"]

# What a spreadsheet shows for a formula that failed, in English, German, French and Spanish.
_FAILED = (
    "#n/a #div/0! #value! #ref! #name? #num! #null! #spill! #calc! #error! #field! #getting_data "
    "#nv #wert! #bezug! #zahl! #valeur! #nombre! #nom? #n/d #¡div/0! #¡valor! #¡ref! #¡num!"
)
_ABSENT = (
    "na n/a n.a. null none nil - -- --- ? \\n — – unavailable unknown undefined missing nodata "
    "<nil> <null> (null) <na>"
)
MISSING = frozenset(
    {"", "no data", "no value", *_ABSENT.split(), *_FAILED.split()}
    | {f"err:{code}" for code in range(501, 540)}  # LibreOffice's
)
NON_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)")
_GROUPS = " '\u2019\u00a0\u202f\u2009"
_MARKS: tuple[tuple[Decimal, str, str], ...] = (("point", r"\.", ","), ("comma", ",", r"\."))
_STYLES: dict[Decimal, tuple[re.Pattern[str], dict[int, str | None]]] = {
    name: (
        re.compile(
            rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPS}]\d{{3}})+"
            rf"|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?",
            re.ASCII,
        ),
        {ord(mark[-1]): ".", ord(other[-1]): None} | dict.fromkeys(map(ord, _GROUPS)),
    )
    for name, mark, other in _MARKS
}
_SIGNS = ("%", "$", "€", "£", "¥")
_WORD = r"(?:[^\W\d_]|[%$€£¥°/])[^\s\d,;|]{0,15}"
_CELL = re.compile(
    r"(?P<sign>[-+]?)(?P<before>[$€£¥]?) ?"
    rf"(?P<number>[-+]?(?i:nan|infinity|inf|[\d.,](?:[\d.,]|[{_GROUPS}](?=\d))*(?:e[-+]?\d+)?))"
    rf"(?P<gap>\s?)(?P<after>{_WORD}(?: {_WORD})?)?"
)
_NOT_THOUSANDS = re.compile(r"\.(?!\d{3}\b)")


def parts(cell: str) -> tuple[str, str]:
    """The number in a cell, with a plain minus, and its unit. Both are empty if it holds none."""
    text = cell.replace("\u2212", "-").lstrip("'")
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-":  # as ledgers write it
        text = "-" + text[:-1]
    if not (found := _CELL.fullmatch(text) if len(text) < 400 else None):
        return "", ""
    sign, before, number, gap, after = found.groups("")
    if after and (number[-1].isalpha() or not (gap or units.is_known(after))):
        return "", ""  # a name, such as 5xx or info
    return sign + number.lower(), f"{after} {before}".strip()


def kind(cell: str) -> str:
    """n for a number, u for one that could be a name as well, as 15m and 2024 report could, else t."""
    text, unit = parts(cell)
    if not (any(s.fullmatch(text) for s, _ in _STYLES.values()) or NON_FINITE.fullmatch(text)):
        return "t"
    return "n" if not unit or (units.is_known(unit) and not cell.isalnum()) else "u"


def plain(cells: Sequence[str]) -> Floats | None:
    """The numbers, if every cell holds one as a program writes it."""
    try:
        found = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return None if "_" in "".join(cells) else found


def read(
    cells: Sequence[str], where: Callable[[int], str], decimal: Decimal | None, comma_is_free: bool
) -> Batch:
    """The numbers in their most common unit, with NaN for those missing.

    The whole column is read with the one decimal mark that fits all of it. `comma_is_free` says
    that the file's delimiter is one used where commas mark decimals.
    """
    pointed = decimal == "point" or not (
        decimal or (comma_is_free and not _NOT_THOUSANDS.search(" ".join(cells)))
    )
    if pointed and (found := plain(cells)) is not None:
        return Batch(found)
    present = [i for i, cell in enumerate(cells) if cell.lower() not in MISSING]
    filled, unit = [cells[i] for i in present], ""

    def place(i: int) -> str:
        return where(present[i])

    if not pointed or (found := plain(filled)) is None:
        texts, written = zip(*map(parts, filled), strict=True) if filled else ((), ())
        found = _numbers(filled, texts, place, decimal, comma_is_free)
        found, unit = _in_one_unit(found, written, place)
    values = np.full(len(cells), np.nan)
    values[present] = found
    return Batch(values, NO_TIMES, len(cells) - len(present), unit)


def _numbers(
    cells: Sequence[str],
    texts: Sequence[str],
    where: Callable[[int], str],
    decimal: Decimal | None,
    comma_is_free: bool,
) -> Floats:
    readings: dict[Decimal, list[float]] = {}
    for name in (decimal,) if decimal else _STYLES:
        (style, marks), numbers = _STYLES[name], readings.setdefault(name, [])
        for text in texts:
            if not (style.fullmatch(text) or NON_FINITE.fullmatch(text)):
                break
            numbers.append(float(text.translate(marks)))
    whole = [np.array(numbers) for numbers in readings.values() if len(numbers) == len(texts)]
    if not whole:
        i = max(map(len, readings.values()))
        if kind(cells[i]) != "t":
            raise BadInputError(
                f"{where(i)}: {cells[i]!r} does not have the column's decimal mark. Write all the "
                "numbers one way, and check the option decimal (--decimal): point or comma."
            )
        raise BadInputError(
            f"{where(i)}: {cells[i][:40]!r} is not a number. Correct it, or leave the cell empty."
        )
    differing = np.flatnonzero((whole[0] != whole[-1]) & ~np.isnan(whole[0]))
    if len(differing) and (comma_is_free or "," in texts[differing[0]]):
        i = differing[0]
        raise BadInputError(
            f"{where(i)}: {cells[i]!r} could hold a decimal mark or a thousands mark. Give the "
            "option decimal (--decimal): point or comma."
        )
    return whole[0]


def _in_one_unit(
    values: Floats, written: Sequence[str], where: Callable[[int], str]
) -> tuple[Floats, str]:
    # Zero and infinity need no unit, so a bare one says nothing about the column's.
    telling = (np.isfinite(values) & (values != 0)).tolist()
    counts = Counter(unit for unit, tells in zip(written, telling, strict=True) if unit or tells)
    if any(sign in counts for sign in _SIGNS):
        del counts[""]  # a spreadsheet may format only some of a column
    common = max(counts, key=counts.__getitem__, default="")
    factors = {}
    for unit in counts:
        try:
            factors[unit] = units.factor(unit, common)
        except BadInputError as error:
            i = next(i for i, own in enumerate(written) if own == unit and (unit or telling[i]))
            raise BadInputError(f"{where(i)}: {error}") from error
    with np.errstate(over="ignore"):
        return values * np.array([factors.get(unit, 1.0) for unit in written]), common
