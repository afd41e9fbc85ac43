"""From pandas, and back to it."""

from typing import Any

import pandas as pd

from calibration import CalibrationError
from calibration.online import Json

_COLUMNS = {
    "stream": str,
    "timestamp": object,
    "target": str,
    "value": float,
    "baseline": float,
    "size": float,
    "rarity": float,
    "severity": str,
    "change_timestamp": object,
    "end_timestamp": object,
    "resolution": object,
    "row": int,
    "change_row": int,
    "statistic": float,
    "threshold": float,
    "summary": str,
}


class Found(pd.DataFrame):
    """A DataFrame that a notebook shows with figures. Any frame that is made from it is a plain one."""

    _metadata = ["_figures"]
    _figures = ""

    def _repr_html_(self) -> str:
        return self._figures + self.to_html(max_rows=pd.get_option("display.max_rows"))


def table(data: Any) -> pd.DataFrame:
    """A column for each series, named by text."""
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise CalibrationError(f"detect takes a Series or a DataFrame: {error}") from error
    unnamed = frame.columns.equals(pd.RangeIndex(1)) and getattr(data, "name", None) is None
    frame = frame.set_axis(["value"] if unnamed else [str(name) for name in frame], axis=1)
    if not len(frame.columns) or frame.columns.has_duplicates:
        raise CalibrationError("Give at least one column, and each a name of its own.")
    for name in frame.select_dtypes(["datetime", "datetimetz"]):
        raise CalibrationError(f"The column {name!r} holds times. Use set_index({name!r}) first.")
    return frame.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame


def row(alarm: Json, start: int) -> Json:
    """An alarm of a series that begins at the table's row `start`."""
    ended = alarm["resolution"] or {}
    return alarm | {
        "row": start + alarm["row"],
        "change_row": start + alarm["change_row"],
        "end_timestamp": ended.get("timestamp"),
        "resolution": ended.get("reason"),
        "members": [member["stream"] for member in alarm.get("members", ())],
    }


def found(alarms: list[Json], index: "pd.Index[Any]", group: bool, figures: str) -> Found:
    """The alarms in the order of their rows, with times in the index's zone."""
    columns = _COLUMNS | ({"members": object} if group else {})
    alarms = sorted(alarms, key=lambda alarm: alarm["row"])
    frame = pd.DataFrame(alarms, columns=list(columns)).astype(columns)
    for name in ("timestamp", "change_timestamp", "end_timestamp"):
        times = pd.to_datetime(frame[name], utc=True, format="ISO8601")
        frame[name] = times.dt.tz_convert(getattr(index, "tz", None))
    result = Found(frame)
    result._figures = figures
    return result
