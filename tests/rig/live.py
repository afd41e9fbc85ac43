"""A detector whose fits are planned and installed as the service does it, with no server."""

from typing import Any

import numpy as np

from calibration import online
from calibration.online import Batch, Event, Frame, Json, Step
from calibration.terms.distribution import Floats

NOW = 1.8e9


class Live(online.Detector):
    """Its fits come when the caller says, or in `feed` after the batch in which they fall due."""

    def __init__(self, group: bool = False, **fields: Any) -> None:
        settings = online.self_calibrating(fields)
        settings = online.for_group(settings) if group else settings
        name = online.group_key("g") if group else "s"
        super().__init__(online.start(name, "0", {}, settings, NOW), settings)
        self.events: list[Event] = []

    def __copy__(self) -> "Live":
        """A twin that goes on by itself. All else that it holds is never changed in place."""
        twin = object.__new__(Live)
        growing = {
            name: getattr(self, name).copy() for name in ("records", "rows", "log", "events")
        }
        vars(twin).update(vars(self) | growing)
        return twin

    @property
    def alarms(self) -> list[Json]:
        return list({event.number: event.alarm for event in self.events}.values())

    def keep(self, step: Step) -> Any:
        self.commit(step)
        self.events += step.events
        return step.answer

    def send(self, values: Floats, times: Any = (), windows: Any = None) -> None:
        times = np.asarray(times, float)
        if values.ndim == 1:
            values = np.ascontiguousarray(
                values
            )  # as the service's are; others are compiled for anew
            self.keep(online.observe(self.stream, Batch(values, times), NOW, windows))
            return
        frame = Frame(tuple(f"m{i}" for i in range(values.shape[1])), values, times)
        while cut := self.keep(online.observe_rows(self.stream, frame, NOW, windows)).cut:
            frame = frame.split(cut, True)[1]

    def plan(self, now: float = NOW) -> online.Plan:
        return super().plan(now)

    def install(self, plan: online.Plan) -> None:
        self.keep(online.install(self.stream, plan, self.history, NOW))

    def feed(self, values: Floats, times: Any = (), windows: Any = None, size: int = 50) -> None:
        for start in range(0, len(values), size):
            self.send(values[start : start + size], times[start : start + size], windows)
            if self.stream.needs_fit:
                self.install(self.plan())

    def calibrate(self, rows: Floats, labels: Any = None) -> None:
        if rows.ndim == 1:
            new = online.calibrate(Batch(rows), labels, self.settings)
        else:
            frame = Frame(tuple(f"m{i}" for i in range(rows.shape[1])), rows)
            new = online.calibrate_group(frame, labels, self.settings)
        self.keep(online.recalibrate(self.stream, new, NOW))

    def judge(self, alarm: Json, true: bool | None, now: float = NOW) -> None:
        self.keep(online.with_verdict(self.stream, alarm, self.verdict(alarm, true)))
        self.install(self.plan())
