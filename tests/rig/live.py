"""A stream or a group with its stored parts, and no server."""

from typing import Any

import numpy as np

from calibration.formats.records import RECORD_SIZE
from calibration.online.fits import manage, refit, verdicts
from calibration.online.fits.learning import Known
from calibration.online.ingest import groups, watch
from calibration.online.state.batches import Batch, Frame, group_key
from calibration.online.state.history import History
from calibration.online.state.profile import Json
from calibration.online.state.settings import for_group, self_calibrating
from calibration.online.state.stream import Event, Step
from service.observations import Floats

NOW = 1.8e9


class Live:
    """Its fits are planned and installed when the caller says, or by `feed` as they fall due."""

    def __init__(self, group: bool = False, **fields: Any) -> None:
        self.settings = for_group(self_calibrating(fields)) if group else self_calibrating(fields)
        self.stream = manage.start(group_key("g") if group else "s", "0", {}, self.settings, NOW)
        self.records, self.rows, self.known = b"", list[bytes](), Known()
        self.events: list[Event] = []

    @property
    def history(self) -> History:
        return History.of(self.records, self.stream, self.rows)

    @property
    def alarms(self) -> list[Json]:
        return list({event.number: event.alarm for event in self.events}.values())

    def keep(self, step: Step) -> Any:
        self.stream, self.events = step.stream, self.events + list(step.events)
        self.records = (self.records + step.history)[step.forget * RECORD_SIZE :]
        self.rows = [*self.rows, *step.rows][-self.stream.kept :]
        if step.calibration:
            self.known = Known(step.calibration, step.memory, step.scenes)
        return step.answer

    def send(self, values: Floats, times: Any = (), windows: Any = None) -> None:
        times = np.asarray(times, float)
        if values.ndim == 1:
            self.keep(watch.observe(self.stream, Batch(values, times), NOW, windows))
            return
        frame = Frame(tuple(f"m{i}" for i in range(values.shape[1])), values, times)
        while cut := self.keep(groups.observe(self.stream, frame, NOW, windows)).cut:
            frame = frame.split(cut, True)[1]

    def plan(self) -> refit.Plan:
        return refit.plan(self.stream.profile, self.settings, self.history, self.known, NOW)

    def install(self, plan: refit.Plan) -> None:
        self.keep(refit.install(self.stream, plan, self.history, NOW))

    def feed(self, values: Floats, times: Any = (), windows: Any = None, size: int = 50) -> None:
        for start in range(0, len(values), size):
            self.send(values[start : start + size], times[start : start + size], windows)
            if self.stream.needs_fit:
                self.install(self.plan())

    def calibrate(self, rows: Floats, labels: Any = None) -> None:
        if rows.ndim == 1:
            new = manage.calibrate(Batch(rows), labels, self.settings)
        else:
            frame = Frame(tuple(f"m{i}" for i in range(rows.shape[1])), rows)
            new = manage.calibrate_group(frame, labels, self.settings)
        self.keep(manage.recalibrate(self.stream, new, NOW))

    def judge(self, alarm: Json, true: bool | None) -> None:
        given = (self.stream.profile, self.history, self.known)
        verdict = None if true is None else verdicts.verdict_on(alarm, true, *given)
        self.keep(verdicts.given(self.stream, alarm, verdict))
        self.install(self.plan())
