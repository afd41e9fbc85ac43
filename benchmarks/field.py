"""Tocsin beside simple detectors on labelled telemetry, event by event. Usage: field FOLDER

The folder has files of `timestamp,value` and a `labels.json`, which gives for each file the row it is
`scored_from` and its `events`, each with a `first` and a `last` row. An event is found by an alarm
raised within ten rows of it, and any other alarm is an outside alarm.

In a file of several columns, each is a series, and has the events that list it in their `columns`.
An alarm near another event of its file counts neither way.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.running import in_parallel, table
from service.intake import limits, table as reader
from service.observations import Floats
from tests.rig.simulation import replayed

_SLACK, _SAME_EVENT = 10, 30
Incidents = list[tuple[int, int]]


@dataclass(frozen=True)
class Series:
    values: Floats
    times: Floats
    scored_from: int
    events: list[range]
    file_events: list[range]

    def labelled(self, row: int) -> bool:
        return any(event[0] - _SLACK <= row < event.stop + _SLACK for event in self.events)


class Score(NamedTuple):
    f1: float
    found: float
    rows_per_outside_alarm: int
    median_delay: float
    time_in_alarm: float


def _joined(events: list[dict[str, Any]]) -> list[range]:
    spans: list[range] = []
    for event in events:
        same = spans and event["first"] - spans[-1][-1] <= _SAME_EVENT
        spans.append(range(spans.pop()[0] if same else event["first"], event["last"] + 1))
    return spans


def load(folder: Path) -> list[Series]:
    corpus = []
    for name, labels in json.loads((folder / "labels.json").read_text()).items():
        data, events = limits.inflate((folder / name).read_bytes(), "", 1 << 30), labels["events"]
        for column, (batch, _) in reader.read_all(data, reader.Options(), 10**7).items():
            own = _joined([each for each in events if column in each.get("columns", [column])])
            corpus.append(
                Series(batch.values, batch.times, labels["scored_from"], own, _joined(events))
            )
    return corpus


def tocsin(series: Series, arl0: float) -> Incidents:
    alarms = replayed(series.values, series.times, false_alarm={"arl0": arl0}).alarms
    return [(a["row"], (a["resolution"] or {"row": len(series.values)})["row"]) for a in alarms]


def rolling_z(series: Series) -> Incidents:
    """Over 8 standard deviations of the last 1,440 rows from the median of the last 60.

    An incident ends after 20 quiet rows.
    """
    x = series.values - series.values.mean()
    mean, square = (np.convolve(each[:-1], np.ones(1440) / 1440, "valid") for each in (x, x * x))
    median = np.median(sliding_window_view(x[1380:-1], 60), axis=1)
    far = np.abs(x[1440:] - median) > 8 * np.sqrt(np.maximum(square - mean**2, 1e-18))
    rows = 1440 + np.flatnonzero(far)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 20) + 1)
    return [(int(run[0]), int(run[-1]) + 20) for run in runs if len(run)]


def adwin(series: Series) -> Incidents:
    """river's, with its defaults, on values standardised by the first 600."""
    from river import drift  # only the benchmarks extra has it

    detector, head, found = drift.ADWIN(), series.values[:600], []
    for row, value in enumerate(((series.values - head.mean()) / (head.std() or 1)).tolist()):
        detector.update(value)
        found += [(row, row)] * detector.drift_detected
    return found


def score(corpus: list[Series], found: list[Incidents]) -> Score:
    events = outside = quiet = rows = in_alarm = 0
    delays = []
    for series, incidents in zip(corpus, found, strict=True):
        start, near = series.scored_from, np.zeros(len(series.values), bool)
        raised = np.array([row for row, _ in incidents], int)
        for event in series.file_events:
            near[max(event[0] - _SLACK, 0) : event.stop + _SLACK] = True
        for event in series.events:
            hits = raised[(raised >= event[0] - _SLACK) & (raised < event.stop + _SLACK)]
            events += event[0] >= start
            delays += [max(hits[0] - event[0], 0)] if len(hits) and event[0] >= start else []
        outside += int(np.sum(~near[raised] & (raised >= start)))
        quiet, rows = quiet + int(np.sum(~near[start:])), rows + len(near) - start
        in_alarm += sum(max(end - max(row, start), 0) for row, end in incidents)
    return Score(
        round(2 * len(delays) / (events + len(delays) + outside), 3),
        round(len(delays) / events, 2),
        quiet // max(outside, 1),
        float(np.median(delays)) if delays else np.inf,
        round(in_alarm / rows, 3),
    )


SIMPLE: dict[str, Callable[[Series], Incidents]] = {"rolling z-score": rolling_z, "ADWIN": adwin}

if __name__ == "__main__":
    everything = load(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
    levels = {f"Tocsin, {n:,}": partial(tocsin, arl0=n) for n in (1000, 10_000, 100_000)}
    rows = (
        (name, *score(everything, in_parallel(detect, everything)))
        for name, detect in (levels | SIMPLE).items()
    )
    table(f"{len(everything)} series", ("detector", *Score._fields), rows)
