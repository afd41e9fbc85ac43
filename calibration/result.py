"""The result of a calibration: a detector to run, and a report to read."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from calibration.engine.detector import Detector
from calibration.engine.program import Alarm, Happening, Program, Progress
from calibration.formats import upgrade
from calibration.formats.versions import FORMAT, FormatError
from calibration.terms import sample
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.report import Report
from calibration.terms.spec import explain

DETECTOR = TypeAdapter(Detector)


@dataclass(frozen=True)
class Run:
    """A detector's pass over an array. Indices are positions in that array.

    `statistics` (by target) and `baseline` have an entry for each value, NaN where it was skipped.
    """

    alarms: list[Alarm]
    resolutions: list[int]
    statistics: dict[str, Floats]
    baseline: Floats


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` returns. Print it for the report in words. `detector` is not public."""

    detector: Detector
    report: Report

    def __repr__(self) -> str:
        return str(self.report)

    def alarms(self, values: ArrayLike, timestamps: ArrayLike | None = None) -> list[Alarm]:
        """The alarms on values that follow the sample, from a fresh state."""
        return [event for event in self._events(values, timestamps) if isinstance(event, Alarm)]

    def run(self, values: ArrayLike, timestamps: ArrayLike | None = None) -> Run:
        """As `alarms`, with the ends of incidents, the statistics and the baseline too."""
        events = self._events(values, timestamps)
        x, _, clock, rows = self._series(values, timestamps)
        statistics, baseline = self.detector.trace(x, clock)
        whole = np.full((len(statistics) + 1, np.size(values)), np.nan)
        whole[:, slice(None) if rows is None else rows] = [*statistics, baseline]
        return Run(
            [event for event in events if isinstance(event, Alarm)],
            [event.index for event in events if isinstance(event, Progress)],
            {lane.name: row for lane, row in zip(self.detector.lanes, whole, strict=False)},
            whole[-1],
        )

    def to_json(self) -> str:
        """The calibration as versioned JSON, from which `from_json` gives it back exactly."""
        return json.dumps(to_dict(self), separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Calibration":
        try:
            return from_dict(json.loads(text))
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
            raise CalibrationError(f"This is not a saved calibration: {error}.") from error

    def _series(
        self, values: ArrayLike, timestamps: ArrayLike | None
    ) -> tuple[Floats, Floats, Floats, Any]:
        """The finite values, their times and clock, and their rows unless none is left out."""
        x = sample.numbers(values, "values")
        times = sample.aligned(timestamps, "timestamps", len(x))
        times = sample.index_times(values) if times is None else times
        kind, end = self.detector.conditioning.clock, self.detector.sample_end
        if times is None and end is not None:
            times = end + (self.report.false_alarm.interval_seconds or 0) * np.arange(
                1.0, len(x) + 1
            )
        if kind == "time" and times is None:
            raise CalibrationError(
                "This detector follows a cycle or a trend in time. Give timestamps."
            )
        clock = np.arange(len(x), dtype=float) if kind == "position" else times
        times, clock = x if times is None else times, x if clock is None else clock
        with np.errstate(all="ignore"):
            if np.isfinite(x @ x):  # much quicker than testing each
                return x, times, clock, None
        finite = np.isfinite(x)
        return x[finite], times[finite], clock[finite], np.flatnonzero(finite)

    def _events(self, values: ArrayLike, timestamps: ArrayLike | None) -> list[Happening]:
        x, times, clock, rows = self._series(values, timestamps)
        events: list[Happening] = []
        for event in self.detector.run(x, times, clock):
            if isinstance(event, Progress):  # an alarm gets the highest rarity of its incident
                events[-1] = replace(events[-1], rarity=event.rarity)
            events += [event] if isinstance(event, Alarm) or event.outcome != "grown" else []
        untimed = timestamps is None and sample.index_times(values) is None
        for i, event in enumerate(events):
            if isinstance(event, Alarm) and untimed:
                event = replace(event, change_timestamp=None)
            if isinstance(event, Alarm) and rows is not None:
                event = replace(event, change_index=int(rows[event.change_index]))
            events[i] = event if rows is None else replace(event, index=int(rows[event.index]))
        return events


def to_dict(calibration: Calibration) -> dict[str, Any]:
    if any(lane.dictionary.functions for lane in calibration.detector.lanes):
        raise CalibrationError(
            "A dictionary of callables cannot be saved. Tabulate them as a table dictionary."
        )
    return {
        "format": FORMAT,
        "detector": DETECTOR.dump_python(calibration.detector, mode="json", exclude_defaults=True),
        "report": calibration.report.model_dump(mode="json", exclude_defaults=True),
    }


def from_dict(saved: Any) -> Calibration:
    try:
        saved = upgrade.calibration(saved)
        detector = DETECTOR.validate_python(saved.get("detector"))
        report = Report.model_validate(saved.get("report"))
    except FormatError as error:
        raise CalibrationError(str(error)) from error
    except ValidationError as error:
        raise CalibrationError(f"This saved calibration is damaged: {explain(error)}") from error
    if not detector.sound:
        raise CalibrationError("This saved calibration is damaged: its parts do not fit together.")
    return Calibration(detector, report)


def program_of(saved: Any) -> Program:
    """A stored calibration's program, without the cost of its report."""
    return DETECTOR.validate_python(upgrade.calibration(saved)["detector"]).program
