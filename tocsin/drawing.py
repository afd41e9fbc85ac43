"""A stream as a picture for a notebook. It is plain SVG, which needs no plotting library or script."""

from collections.abc import Iterable
from html import escape

import numpy as np

from calibration.online import Json, rfc3339
from calibration.terms.distribution import Floats

POINTS = 1500
_WIDTH, _HEIGHT, _LEFT, _TOP = 760, 150, 70, 24


def figure(title: str, plot: Json, alarms: Iterable[Json]) -> str:
    """The values, the band that was expected, and a line at each alarm.

    A group's values say how near it was to an alarm.
    """
    if len(plot["index"]) < 2:
        return f"<p>{escape(title)}</p>"
    index, values, low, high = (np.array(plot[k], float) for k in ("index", "value", "low", "high"))
    known = np.isfinite(low + high)
    drawn = np.concatenate([values, low[known], high[known]])
    least, most = drawn.min(), drawn.max()

    def across(indices: Floats) -> Floats:
        return np.interp(indices, index[[0, -1]], [_LEFT, _LEFT + _WIDTH])

    def points(indices: Floats, heights: Floats) -> str:
        down = np.interp(heights, [least, most], [_TOP + _HEIGHT, _TOP])
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across(indices), down, strict=True))

    band = points(index[known], high[known]) + " " + points(index[known][::-1], low[known][::-1])
    marks = "".join(
        f'<path class="alarm" d="M{across(alarm["index"]):.1f} {_TOP}v{_HEIGHT}" stroke="#d33" '
        f'stroke-width="2" opacity=".7"><title>{escape(alarm["summary"])}</title></path>'
        for alarm in alarms
        if alarm["index"] >= index[0]
    )
    first, last = (
        f"{rfc3339(plot['time'][i])[:16].replace('T', ' ')} UTC"
        if plot["time"]
        else plot["index"][i]
        for i in (0, -1)
    )
    bottom, right = _TOP + _HEIGHT, _LEFT + _WIDTH
    return (
        f'<svg viewBox="0 0 {right + 10} {bottom + 24}" width="100%" style="max-width:{right}px" '
        f'role="img" font-family="sans-serif" font-size="12" fill="currentColor">'
        f'<text x="{_LEFT}" y="14" font-weight="bold">{escape(title)}</text>'
        f'<polygon class="band" points="{band}" fill="#49c" opacity=".25"/>'
        f'<polyline class="values" points="{points(index, values)}" fill="none" stroke="#37a"/>{marks}'
        f'<text x="{_LEFT}" y="{bottom + 16}">{first}</text><g text-anchor="end">'
        f'<text x="{right}" y="{bottom + 16}">{last}</text>'
        f'<text x="{_LEFT - 6}" y="{_TOP + 10}">{most:.4g}</text>'
        f'<text x="{_LEFT - 6}" y="{bottom}">{least:.4g}</text></g></svg>'
    )
