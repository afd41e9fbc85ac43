"""Timestamps, as numbers and as people spell them, to Unix seconds. With no zone, time is UTC."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal

import numpy as np

from service.errors import BadInputError
from service.intake import numerals
from service.observations import EARLIEST, LATEST, Floats

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:size]: i + 1 for i, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0}
_SPELLED = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.年]| |\. )"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/.月]|,? |\. )(?P<c>\d{1,4})[.日]?"
    r"(?:(?:t|,? |, at | at | @ |:)(?P<hour>\d{1,2})[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>[a-z]{1,5})? ?"
    r"(?:(?P<offset>[-+]\d\d?(?::?\d\d)?)(?: [a-z]{2,5}| \([a-z ]+\))?)?)?"
)
_YEAR_LAST = re.compile(r"([a-z]{3} [a-z]{3} \d\d?)( \d\d:.*)( \d{4})")  # as `date` prints it
_MANY = 32  # timestamps, from which reading them together is quicker


def from_numbers(numbers: Floats) -> Floats:
    """Unix seconds, milliseconds, microseconds or nanoseconds, each told by its size."""
    if len(numbers) == 1 and EARLIEST < numbers[0] < LATEST:
        return numbers
    if len(numbers) and numbers.min() > EARLIEST and numbers.max() < LATEST:
        return numbers
    wild = (numbers <= EARLIEST) | (numbers >= LATEST * 1e9)
    if wild.any():
        raise BadInputError(
            f"The timestamp {numbers[wild][0]:g} is out of range. Give Unix seconds or RFC 3339."
        )
    sizes = [numbers >= LATEST * factor for factor in (1e6, 1e3, 1)]
    return np.asarray(numbers / np.select(sizes, [1e9, 1e6, 1e3], 1.0))


def from_texts(
    texts: Sequence[str], where: Callable[[int], str], order: DateOrder | None = None
) -> Floats:
    """Timestamps written as text; NaN for an empty one. `where` names an entry in messages."""
    if len(texts) >= _MANY and (alike := _all_alike(texts)) is not None:
        return from_numbers(alike)
    times, spelled = np.full(len(texts), np.nan), {}
    for i, text in enumerate(texts):
        if text and (time := standard(text)) is not None:
            times[i] = time
        elif text:
            if (found := _parts(text)) is None:
                raise BadInputError(
                    f"{where(i)}: {text[:40]!r} is not a timestamp. Write it like "
                    "2024-05-31T14:30:00Z, or as Unix seconds."
                )
            spelled[i] = found
    if spelled:
        times[list(spelled)] = _spelled(spelled, where, order)
    return from_numbers(times)


def _all_alike(texts: Sequence[str]) -> Floats | None:
    """What `standard` gives, at once, for plain numbers or for ISO times that all have a zone or none."""
    if all(":" in text for text in texts):
        try:
            epoch = datetime(1970, 1, 1, tzinfo=datetime.fromisoformat(texts[0]).tzinfo and UTC)
            spans = [
                (moment - epoch).total_seconds() for moment in map(datetime.fromisoformat, texts)
            ]
            return np.asarray(np.minimum(spans, LATEST - 1))
        except (ValueError, TypeError):
            return None
    if (numbers := numerals.plain(texts)) is not None and np.isfinite(numbers).all():
        compact = ((numbers >= 19 * size) & (numbers < 21 * size) for size in (1e6, 1e10, 1e12))
        if not any(dates.any() for dates in compact):
            return numbers
    return None


def looks_like_date(text: str) -> bool:
    """Whether text is a date, and not a plain number."""
    if re.fullmatch(r"[-+]?[\d.,]*", text) and text.count(".") != 2:
        return False
    return _iso(text) is not None or bool(_parts(text))


def _parts(text: str) -> re.Match[str] | None:
    words = " ".join(text.lower().split()) if len(text) < 80 else ""
    if late := _YEAR_LAST.fullmatch(words):
        words = late[1] + late[3] + late[2]
    return _SPELLED.fullmatch(words)


def standard(text: str) -> float | None:
    """A number or an ISO 8601 time, which mean the same everywhere."""
    if text.isdigit() and len(text) in (8, 12, 14) and text[:2] in ("19", "20"):
        compact = _iso(f"{text[:8]}T{text[8:]}".rstrip("T"))
        if compact is not None:
            return compact
    if ":" not in text:
        try:
            number = float(text.replace(",", "."))
            return number if math.isfinite(number) else None
        except ValueError:
            if re.fullmatch(r"\d{4}-\d\d", text):
                text += "-01"
    return _iso(text)


def _iso(text: str) -> float | None:
    try:
        moment = datetime.fromisoformat(text.upper())
        # A date is never milliseconds, however late it is.
        zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return min(zoned.timestamp(), LATEST - 1)
    except (ValueError, OverflowError):
        return None


def _spelled(
    dates: dict[int, re.Match[str]], where: Callable[[int], str], order: DateOrder | None
) -> list[float]:
    """Dates such as 31/05/2024, all read in the one order of day, month and year that fits them."""
    readings: dict[DateOrder, list[float]] = {}
    first = next(iter(dates.values()))
    usual: tuple[DateOrder, ...] = ("dmy",) if "." in first["mark"] else ("dmy", "mdy")
    for tried in (order,) if order else usual:
        times = readings[tried] = []
        for i, date in dates.items():
            try:
                times.append(_moment(date, tried))
            except (ValueError, KeyError, OverflowError):
                if date["zone"] not in (None, *_ZONES):
                    raise BadInputError(
                        f"{where(i)}: the time zone {date['zone'].upper()!r} is ambiguous. "
                        "Write it as an offset, such as +02:00."
                    ) from None
                break
    whole = [times for times in readings.values() if len(times) == len(dates)]
    if not whole:
        i = list(dates)[max(map(len, readings.values()))]
        raise BadInputError(
            f"{where(i)}: {dates[i][0]!r} is not a date in the order of those before it. Correct "
            "it, or give the option date_order (--date-order): dmy, mdy or ymd."
        )
    if whole[0] != whole[-1]:
        i = next(i for i, a, b in zip(dates, whole[0], whole[-1], strict=True) if a != b)
        raise BadInputError(
            f"{where(i)}: {dates[i][0]!r} could have its day or its month first. Give the option "
            "date_order (--date-order): dmy or mdy."
        )
    return whole[0]


def _moment(date: re.Match[str], order: DateOrder) -> float:
    a, b, c = date["a"], date["b"], date["c"]
    if (len(a) == 4 and a.isdigit()) or order == "ymd":
        year, month, day = a, b, c
    elif a.isalpha() or (order == "mdy" and b.isdigit()):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    hour, second = int(date["hour"] or 0), float((date["second"] or "0").replace(",", "."))
    if date["half"]:
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (date["half"] == "p")
    minutes = _ZONES[date["zone"] or "z"]
    if offset := (date["offset"] or "").replace(":", ""):
        hours, rest = (offset[:-2], offset[-2:]) if len(offset) > 3 else (offset, "0")
        minutes = int(hours) * 60 + int(offset[0] + rest)
    number = _MONTH[month] if month.isalpha() else int(month)
    zone = timezone(timedelta(minutes=minutes))
    start = datetime(
        century + int(year), number, int(day), hour, int(date["minute"] or 0), tzinfo=zone
    )
    if second >= 61:
        raise ValueError(second)
    return min(start.timestamp() + second, LATEST - 1)


def carried(times: Floats) -> Floats:
    """The times, with each NaN (that of an empty row) replaced by a neighbour's."""
    known = np.flatnonzero(~np.isnan(times))
    if len(known) in (0, len(times)):
        return times if len(known) else np.empty(0)
    return times[known[np.maximum(np.searchsorted(known, np.arange(len(times)), "right") - 1, 0)]]
