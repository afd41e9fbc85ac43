"""A column of numbers as people and spreadsheets write them."""

import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from service.errors import BadInputError
from service.observations import Floats

Decimal = Literal["point", "comma"]

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "null", "none", "nil", "-", "--", "?", "\\n", "—", "–"}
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
_UNIT = re.compile(r"(?P<sign>[-+]?)(?P<before>[$€£¥]?) ?(?P<number>.*?)\s?(?P<after>[%$€£¥]?)")


def _bare(cell: str) -> str:
    """The number in a cell, without a currency or percent sign, and with a plain minus."""
    text = cell.lower().replace("\u2212", "-").lstrip("'")
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1]
    found = _UNIT.fullmatch(text) if len(text) < 400 else None
    return found["sign"] + found["number"] if found else "too long"


def is_number(cell: str) -> bool:
    text = _bare(cell)
    return bool(NON_FINITE.fullmatch(text) or any(s.fullmatch(text) for s, _ in _STYLES.values()))


def read(
    cells: Sequence[str], where: Callable[[int], str], decimal: Decimal | None, comma_is_free: bool
) -> tuple[Floats, int]:
    """The numbers, with NaN for those missing, and how many are.

    The whole column is read with the one decimal mark that fits all of it. `comma_is_free` says
    that the file's delimiter is one used where commas mark decimals.
    """
    if decimal == "point" or not (decimal or comma_is_free):
        try:
            if not any("_" in cell for cell in cells):
                return np.array(cells, dtype=float), 0
        except ValueError:
            pass
    present = [i for i, cell in enumerate(cells) if cell.lower() not in MISSING]
    texts = [_bare(cells[i]) for i in present]
    readings: dict[Decimal, list[float]] = {}
    for name in (decimal,) if decimal else _STYLES:
        (style, plain), numbers = _STYLES[name], readings.setdefault(name, [])
        for text in texts:
            if not (style.fullmatch(text) or NON_FINITE.fullmatch(text)):
                break
            numbers.append(float(text.translate(plain)))
    whole = [np.array(numbers) for numbers in readings.values() if len(numbers) == len(texts)]
    if not whole:
        i = present[max(map(len, readings.values()))]
        if is_number(cells[i]):
            raise BadInputError(
                f"{where(i)}: {cells[i]!r} does not have the column's decimal mark. Write all the "
                "numbers one way, and check the option decimal (--decimal): point or comma."
            )
        raise BadInputError(
            f"{where(i)}: {cells[i][:40]!r} is not a number. Correct it, or leave the cell empty."
        )
    differing = np.flatnonzero((whole[0] != whole[-1]) & ~np.isnan(whole[0]))
    if len(differing) and (comma_is_free or "," in texts[differing[0]]):
        i = present[differing[0]]
        raise BadInputError(
            f"{where(i)}: {cells[i]!r} could hold a decimal mark or a thousands mark. Give the "
            "option decimal (--decimal): point or comma."
        )
    values = np.full(len(cells), np.nan)
    values[present] = whole[0]
    return values, len(cells) - len(present)
