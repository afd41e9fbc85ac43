"""The plot around one alarm, small enough to be kept for as long as the alarm is."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.online.fits.learning import Model
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Profile
from calibration.online.views import chart

# Observations from before the onset and after the end; the most points; and the most members.
_BEFORE, _AFTER, _POINTS, _MEMBERS = 60, 30, 160, 20


def around(
    profile: Profile, history: History, model: Model, alarm: Json, kept: Json | None
) -> Json | None:
    start, ended = max(alarm["change_index"], alarm["index"] - 400) - _BEFORE, alarm["resolution"]
    stop = min(ended["index"] + _AFTER + 1, history.end) if ended else history.end
    if kept and kept["index"] and history.start > start:
        start = kept["index"][-1] + 1
    else:
        kept = None
    if max(start, history.start) >= stop or (not kept and history.start > alarm["index"]):
        return None
    # Members' baselines need the rows before, so the plot is cut only afterwards.
    part, model = history.between(history.start, stop), replace(model, memory=b"", excerpts=b"")
    plot = chart.plot(profile, part, model)
    plot["members"] = chart.members(profile, part, model, charted(profile, part, alarm))
    plot = _between(plot, start, stop)
    plot = _joined(kept, plot) if kept else plot
    rows = _thinned(plot, alarm)
    return _each_line(plot, lambda line: _rounded([line[row] for row in rows])) | {
        name: [plot[name][row] for row in rows] for name in ("index", "time") if plot[name]
    }


def charted(profile: Profile, history: History, alarm: Json | None) -> list[str]:
    """An alarm's suspects, and any peers that they were judged against."""
    names = [each["stream"] for each in (alarm or {}).get("members", ())]
    if profile.options.peers:
        row = alarm["index"] if alarm else history.end - 1
        present = np.isfinite(history.between(row - 10, row + 1).rows).sum(axis=0)
        names += [name for name, known in zip(profile.members, present, strict=True) if known]
    return list(dict.fromkeys(names))[:_MEMBERS]


def merged(plot: Json, kept: Json) -> Json:
    """A plot in which what was `kept` around an alarm takes the place of any coarser points."""
    first, last, unknown = kept["index"][0], kept["index"][-1], [None] * len(plot["index"])
    absent = {name: dict.fromkeys(lines, unknown) for name, lines in kept["members"].items()}
    plot = plot | {"members": absent | plot["members"]}
    return plot | _joined(
        _joined(_between(plot, -np.inf, first), kept), _between(plot, last + 1, np.inf)
    )


def _between(plot: Json, start: float, stop: float) -> Json:
    rows = [row for row, index in enumerate(plot["index"]) if start <= index < stop]
    return _each_line(plot, lambda line: [line[row] for row in rows])


def _each_line(plot: Json, change: Callable[[list[Any]], list[Any]]) -> Json:
    return {
        name: _each_line(each, change)
        if isinstance(each, dict)
        else change(each)
        if isinstance(each, list)
        else each
        for name, each in plot.items()
    }


def _joined(earlier: Json, later: Json, count: int | None = None) -> Json:
    count = len(later["index"]) if count is None else count
    found = dict(later)
    for name, line in earlier.items():
        if isinstance(line, list):
            found[name] = line + (later.get(name) or [None] * count)
        elif isinstance(line, dict) and name != "bounds":
            found[name] = _joined(line, later.get(name, {}), count)
    return {name: each for name, each in found.items() if name in earlier}


def _thinned(plot: Json, alarm: Json) -> list[int]:
    """All that is near the alarm, and of the rest each stretch's extremes."""
    indices = np.array(plot["index"])
    if len(indices) <= _POINTS:
        return list(range(len(indices)))
    line = next(iter(plot["members"].values()), plot)["value"]
    values, rows = (
        np.nan_to_num(np.array(line, float)),
        np.flatnonzero(np.abs(indices - alarm["index"]) <= _AFTER),
    )
    stretches = np.array_split(np.arange(len(indices)), (_POINTS - len(rows)) // 2)
    picks = [each[pick(values[each])] for each in stretches for pick in (np.argmin, np.argmax)]
    return sorted({*rows.tolist(), *map(int, picks), len(indices) - 1})


def _rounded(line: list[float | None]) -> list[float | None]:
    """To a thousandth of the line's range or finer, which no chart can show."""
    known = [each for each in line if each is not None]
    span = max(known) / 2 - min(known) / 2 if known else 0.0
    digits = 3 - math.floor(math.log10(span)) if span else None
    return [each if each is None or digits is None else round(each, digits) for each in line]
