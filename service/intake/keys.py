"""Which columns of a long table say what series a row belongs to.

Series that are read as one hide each other's changes, and one that is split by a note loses its
history. So a column is a key only on evidence: its name, timestamps that repeat without it, or rows
that take turns or start again.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from service import units
from service.intake import limits, numerals
from service.intake.columns import Columns
from service.intake.grid import Grid, Rows
from service.observations import Floats

_SURE_NAMES = re.compile(
    r"entity_id|statistic_id|tags|_field|_measurement|__name__|series|metric|host|hostname|instance"
    r"|tag_?name"
)
_LIKELY_NAMES = re.compile(
    r"(?:.*[\W_])?(?:id|uid|uuid|name|key)|(?:entity|sensor|device|station|machine|meter|node|server"
    r"|host|channel|site|store|series|metric|stream|symbol|ticker|pod|job|container|service|location"
    r"|room|field|variable|measurement|topic)(?:id|name|[\W_]?(?:no|number))?",
)
_NOTE_NAMES = re.compile(
    r"(?:.*[\W_])?(?:status|state|notes?|comments?|remarks?|annotation|message|description|event"
    r"|quality|flag|severity|level|phase|stage|regime|mode|shift|version|weekday|dow|day|week|month"
    r"|year|hour|minute|quarter|season|holiday|weekend|tz|timezone|anomaly|outlier"
    r"|request|trace|span|session|order|transaction|user|run|batch|build)(?:[\W_]?(?:id|name|code))?"
)
_NOTE_WORDS = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|week(?:day|end)|day|night|[ap]m"
    r"|jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|ok|good|bad|warn(?:ing)?|error|critical|alarm|alert"
    r"|(?:ab)?normal|anomaly|pass(?:ed)?|fail(?:ed)?|true|false|yes|no|on|off|before|after"
)
# A column of numbers named `room` or `server` may be a measurement of one, but not if it ends so.
_NUMBERING = ("id", "no", "number", "key")
_WHOLE = re.compile(r"-?\d{1,18}(?:\.0)?|all|total", re.IGNORECASE)
_FRACTION = re.compile(r"\.(?!0\b)")
# Only so many columns of text and of whole numbers are tried, from the left, to bound the work.
_MOST_TEXTS, _MOST_NUMBERS = 24, 6
# Values of two series step this many times further from one to the other than within either: for
# normal noise, 1.5 is levels about 1.5 deviations apart. Numbers are more often measurements than
# names, so they need more.
_APART, _FAR_APART = 1.5, 3.0
_FEWEST_ROWS = 8  # in which a pattern means anything


@dataclass(frozen=True)
class _Candidate:
    place: int
    codes: Rows  # a number for each row's cell, from 0
    count: int
    numeric: bool
    named: bool  # as keys are
    note: bool  # its name, its words or its gaps are those of a note


def find(grid: Grid, found: Columns, times: Floats) -> list[int]:
    """The key columns, from the left. `times` is empty if the rows have none."""
    whole = [i for i in found.numeric[: 4 * _MOST_NUMBERS] if _is_whole(grid, i)]
    if not found.values and len(whole) == len(found.numeric):
        whole = whole[:-1]  # something must be the values
    places = found.texts[:_MOST_TEXTS] + whole[:_MOST_NUMBERS]
    if found.unit in places and len(set(map(units.kind, set(grid.cells(found.unit))))) == 1:
        places.remove(found.unit)
    candidates = [each for i in places if (each := _candidate(grid, i, found)).count > 1]
    if not candidates:
        return []

    keys, series = list[_Candidate](), np.zeros(len(grid.lines), np.intp)
    for each in sorted(candidates, key=lambda each: (each.numeric, -each.count)):
        if each.named and (finer := _joined(series, each.codes)).max() > series.max():
            keys, series = [*keys, each], finer
    others = [each for each in candidates if not each.named]
    value = (found.values or [i for i in found.numeric if i not in whole] or found.numeric[-1:])[0]
    if others and len(times):
        moments = _joined(series, np.unique(times, return_inverse=True)[1])
        moments = _joined(moments, grid.by_row(coded([own for _, own in grid.tables])))
        for each in _parting_repeats(others, moments, coded(grid.cells(value))):
            keys, series = [*keys, each], _joined(series, each.codes)
    others = [each for each in others if not each.note and all(each is not key for key in keys)]
    values = _rough(grid.cells(value)) if others else times
    for each in others:
        likely = bool(found.values) or names_series(grid.names[each.place])
        if _is_pattern(each, series, times, values, likely):
            keys, series = [*keys, each], _joined(series, each.codes)
    return sorted(each.place for each in keys)


def names_series(name: str) -> bool:
    """Whether a header is one that key columns have."""
    return bool(_SURE_NAMES.fullmatch(name) or _LIKELY_NAMES.fullmatch(name)) and not (
        _NOTE_NAMES.fullmatch(name)
    )


def is_identifier(grid: Grid, place: int) -> bool:
    """Whether a column of numbers names things, and measures nothing."""
    name = grid.names[place]
    sadf = grid.names[:2] == ["hostname", "interval"] and name in ("interval", "cpu")
    if sadf or grid.names[place - 1 : place + 1] == ["result", "table"]:  # the last is InfluxDB's
        return True
    return (
        names_series(name)
        and _is_whole(grid, place)
        and (name.endswith(_NUMBERING) or len(set(grid.cells(place))) == 1)
    )


def coded(cells: Sequence[Hashable]) -> Rows:
    """A number for each cell, from 0 in order of first mention."""
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(numbers.__getitem__, cells), np.intp, len(cells))


def _spaced(grid: Grid, place: int) -> list[str]:
    """A column's cells, with a plain space for the no-break one that pasted text may have."""
    cells = grid.cells(place)
    return [c.replace("\xa0", " ") for c in cells] if "\xa0" in grid.columns[place] else cells


def split(grid: Grid, keys: list[int]) -> list[Rows]:
    """The rows of each series, in order of first mention."""
    series = np.zeros(len(grid.lines), np.intp)
    for place in keys:
        series = _joined(series, coded(_spaced(grid, place)))
    limits.within(int(series.max()) + 1, limits.FILE_SERIES, "series")
    groups = np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1])
    return sorted(groups, key=lambda rows: int(rows[0]))


def _is_whole(grid: Grid, place: int) -> bool:
    head = [cell for cell in grid.head(place, 50) if cell or len(grid.tables) == 1]
    return all(map(_WHOLE.fullmatch, head)) and not _FRACTION.search(grid.columns[place])


def _candidate(grid: Grid, place: int, found: Columns) -> _Candidate:
    cells, name = grid.cells(place), grid.names[place]
    codes, distinct = coded(cells), list(dict.fromkeys(cells))
    sparse, repeats = cells.count("") * 2 > len(cells), len(distinct) * 2 <= len(cells)
    numeric = place not in found.texts
    doubtful = sparse or (numeric and not (found.values or name.endswith(_NUMBERING)))
    named = place in grid.declared or (
        not doubtful and names_series(name) and (repeats or bool(_SURE_NAMES.fullmatch(name)))
    )
    worded = sum(bool(_NOTE_WORDS.fullmatch(cell.lower())) for cell in distinct[:20])
    note = bool(_NOTE_NAMES.fullmatch(name)) or sparse or worded * 2 >= len(distinct[:20])
    return _Candidate(place, codes, len(distinct), numeric, named, note)


def _joined(first: Rows, second: Rows) -> Rows:
    """A number for each distinct pair."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _repeats(moments: Rows, keys: list[_Candidate]) -> int:
    for each in keys:
        moments = _joined(moments, each.codes)
    return len(moments) - int(moments.max()) - 1


def _parting_repeats(others: list[_Candidate], moments: Rows, values: Rows) -> list[_Candidate]:
    """The fewest columns that tell apart rows with one timestamp, if any do."""
    rows, before = len(moments), _repeats(moments, [])
    crowd = int(np.bincount(moments).max())
    # A column with a new cell for nearly every row parts anything, and names nothing.
    able = [
        each
        for each in others
        if (each.count <= 2 * crowd and (not each.numeric or each.count * 2 <= rows))
        or (each.count * 10 <= rows and not each.numeric and not each.note)
    ]
    keys, parted = list[_Candidate](), moments
    for each in sorted(able, key=lambda each: (each.numeric, each.note, each.count)):
        if parted.max() < rows - 1 and (finer := _joined(parted, each.codes)).max() > parted.max():
            keys, parted = [*keys, each], finer
    left = _repeats(parted, [])
    for each in keys[::-1]:
        without = [key for key in keys if key is not each]
        needed = rows / 10 if each.note else np.bincount(each.codes).min() / 2
        if (more := _repeats(moments, without)) - left < needed:
            keys, left = without, more
    copies = _repeats(_joined(parted, values), [])  # rows given twice, which nothing parts
    return keys if left - copies <= (before - copies) / 10 else []


def _rough(cells: list[str]) -> Floats:
    """The numbers, well enough to compare levels; NaN where there is none."""
    if (values := numerals.plain(cells)) is None:
        found = {
            cell: numerals.plain([numerals.parts(cell)[0].replace(",", ".")]) for cell in set(cells)
        }
        values = np.array([np.nan if (own := found[cell]) is None else own[0] for cell in cells])
    return np.where(np.abs(values) < 1e300, values, np.nan)


def _is_pattern(
    each: _Candidate, series: Rows, times: Floats, values: Floats, likely: bool
) -> bool:
    """Whether the rows, within the series known so far, run as those of several series do.

    `likely` says that the headers make a column of numbers more likely a key than a measurement.
    """
    parts = _joined(series, each.codes)
    known, count, rows = int(series.max()) + 1, int(parts.max()) + 1, len(series)
    if count == known or count * 2 > rows:
        return False
    before, after = _neighbours(series)
    own_before, own_after = _neighbours(parts)
    switched = parts[before] != parts[after]
    if len(times):
        turns = _turns(times[after] - times[before])
        # Time starts again with each series, and runs one way within it.
        if (
            turns >= (count - known) / 2
            and _turns(times[own_after] - times[own_before]) * 2 < turns
        ):
            return True
    elif switched.sum() == count - known and not each.numeric:
        return rows >= _FEWEST_ROWS  # one block for each
    if rows < _FEWEST_ROWS or switched.sum() < 3 * count:
        return False
    waits = own_after - own_before
    in_turn = switched.mean() > 0.9 and np.mean(waits == np.median(waits)) > 0.8
    across = _step(values[after[switched]] - values[before[switched]])
    within = _step(values[own_after] - values[own_before])
    if each.numeric:
        return bool(
            across > _FAR_APART * within and (in_turn or (likely and switched.mean() > 0.3))
        )
    text_only = np.bincount(parts, ~np.isnan(values)).min() == 0 and switched.mean() > 0.3
    return bool(in_turn or text_only or across > _APART * within)


def _neighbours(series: Rows) -> tuple[Rows, Rows]:
    """Each row that has a next one in its series, and that next one."""
    order = np.argsort(series, kind="stable")
    same = series[order[1:]] == series[order[:-1]]
    return order[:-1][same], order[1:][same]


def _turns(steps: Floats) -> int:
    """How often time goes against its usual direction."""
    return int(min((steps < 0).sum(), (steps > 0).sum()))


def _step(steps: Floats) -> float:
    """The usual size of a step: a mean without the largest tenth, since a median is often zero."""
    sizes = np.sort(np.abs(steps[~np.isnan(steps)]))
    kept = sizes[: len(sizes) - len(sizes) // 10]
    return float((kept / len(kept)).sum()) if len(kept) else np.nan
