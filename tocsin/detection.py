"""A search of a whole series or table."""

import time
from typing import TYPE_CHECKING, Any

from calibration import CalibrationError, online
from tocsin import drawing, inputs

if TYPE_CHECKING:
    import pandas as pd

# A notebook shows so many figures at most, those with alarms first.
_FIGURES = 12


def detect(data: Any, *, group: bool = False, out_of: Any = None, **fields: Any) -> "pd.DataFrame":
    """The alarms that `tocsin replay` raises on a Series or a DataFrame, one a row.

    Times come from a DatetimeIndex, and go back in its time zone. Each column is a stream, or with
    `group` a member of one group. `out_of` has their denominators, in the same shape. Any calibration field
    of the API may be given. In a notebook the result draws the values, the expected band and the alarms.

    >>> import numpy as np, pandas as pd
    >>> times = pd.date_range("2026-03-02", periods=1500, freq="min", tz="Europe/Berlin")
    >>> values = np.random.default_rng(0).normal(np.repeat([120, 200], [1400, 100]), 4)
    >>> found = detect(pd.Series(values, times, name="latency"), false_alarm={"every": "30d"})
    >>> found.stream.iloc[-1], str(found.timestamp.iloc[-1])
    ('latency', '2026-03-02 23:20:00+01:00')
    """
    try:
        from tocsin import tables
    except ImportError as error:
        raise ImportError(
            "detect needs pandas. Install it, or use Detector.update_many."
        ) from error
    table, settings = tables.table(data), online.self_calibrating(fields)
    totals = None if out_of is None else tables.table(out_of)
    if totals is not None and (totals.shape != table.shape or not totals.index.equals(table.index)):
        raise CalibrationError("out_of must have the same index as the data, and as many columns.")
    if totals is not None and set(totals.columns) != set(table.columns):
        totals = totals.set_axis(table.columns, axis=1)
    parts: dict[str, Any]
    if group:
        settings, parts = online.for_group(settings), {online.group_key("group"): table}
    else:
        parts = {online.checked_name(name): table[name] for name in table}
    alarms, figures = [], []
    for name, part in parts.items():
        try:
            own = totals if group or totals is None else totals[name]
            sent, start = inputs.batch(part, None, own), 0
            if isinstance(sent, online.Batch) and len(parts) > 1:
                sent, start = online.from_first_value(sent)
            done = online.replay(name, sent, settings, time.time())
        except CalibrationError as error:
            raise CalibrationError(f"{online.title(name)}: {error}") from error
        alarms += [tables.row(alarm, start) for alarm in done.alarms]
        plot = done.detector.plot(drawing.POINTS)
        figures.append((not done.alarms, drawing.figure(online.title(name), plot, done.alarms)))
    figures.sort(key=lambda figure: figure[0])
    return tables.found(alarms, table.index, group, "".join(html for _, html in figures[:_FIGURES]))
