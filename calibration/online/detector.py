"""The self-calibrating detector as one object, for a stream or a group."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from calibration.formats.records import RECORD_SIZE
from calibration.online.fits import manage, refit, verdicts
from calibration.online.fits.learning import Model
from calibration.online.ingest import admission, bounds, coverage, groups, ratios, watch
from calibration.online.ingest.admission import TIME
from calibration.online.state import alarms, schedule
from calibration.online.state.batches import Batch, Frame
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Verdict
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Event, Step, Stream
from calibration.online.views import chart, surroundings, transfer, view
from calibration.terms.distribution import Floats

_ALARMS_KEPT = 1000


@dataclass
class Detector:
    """It learns, updates, refits, takes verdicts, explains itself and saves. It reads no clock.

    The library and replay keep one in memory. The service keeps the same parts in Redis, and reads them
    into one of these to refit, plot, judge or export. To ingest, it loads only `stream`, and stores each
    `Step` as `commit` does here.
    """

    stream: Stream
    settings: Settings
    model: Model = field(default_factory=Model)
    records: bytearray = field(default_factory=bytearray)
    rows: list[bytes] = field(default_factory=list)  # a group's
    log: dict[int, Json] = field(default_factory=dict)  # its latest alarms, by number
    keep_all: bool = (
        False  # of the history and the alarms, for as long as it is given whole batches
    )

    @classmethod
    def start(cls, name: str, epoch: str, settings: Settings, now: float) -> Self:
        return cls(manage.start(name, epoch, {}, settings, now), settings)

    @classmethod
    def restore(cls, document: Any, name: str, epoch: str, now: float) -> Self:
        """From what `export` gave."""
        step = transfer.restore(document, name, epoch, now)
        assert step.stream is not None
        assert step.settings is not None
        detector = cls(step.stream, step.settings)
        detector.commit(step)
        return detector

    @property
    def history(self) -> History:
        return History.of(self.records, self.stream, self.rows)

    @property
    def is_timed(self) -> bool:
        """Whether its latest observation came with a timestamp."""
        return History.of(self.records[-RECORD_SIZE:], self.stream).timed if self.records else False

    def update(self, sent: Batch | Frame, now: float) -> tuple[Event, ...]:
        """Judge observations and then learn them, with each fit made the moment that it is due."""
        if len(sent.values) != 1 or self.stream.profile.options.silence:
            return self.admit(sent, now)[1] + self.catch_up(now)
        # One observation cannot pass a fit, so it is spared unpacking the history.
        if isinstance(sent, Batch) and sent.out_of is None and not self.stream.profile.ratios:
            step = watch.observe(self.stream, sent, now)
        else:
            step = groups.observe_rows(self.stream, sent, now)
        self.commit(step)
        return step.events + self.catch_up(now) if self.stream.needs_fit else step.events

    def admit(self, sent: Batch | Frame, now: float) -> tuple[Floats, tuple[Event, ...]]:
        """Store observations for `catch_up`. Gives the rows of `admission.Admitted`, and the events of
        any gaps in their timestamps that were longer than the `silence`."""
        profile, state = self.stream.profile, self.stream.state.copy()
        in_order, before = profile.options.in_order, self.stream.tally
        if isinstance(sent, Batch) and sent.out_of is None and not profile.ratios:
            taken, records = admission.admitted(state, sent, now, in_order, profile.options.counter)
        else:
            sent = ratios.as_rows(sent)
            profile = ratios.checked(profile, sent, before.observations)
            profile, columns = groups.joined(profile, sent.names, before.kept)
            rows = groups.widened(sent, columns, profile)
            _, part, taken = groups.admitted(profile, state, *rows, sent.times, now)
            records = part.records.view(np.uint8)
            self.rows += part.stored_rows()
        tally = Stream(profile, state).tally
        late, future = (
            tally.duplicate_or_late - before.duplicate_or_late,
            tally.future - before.future,
        )
        profile = watch.with_rejections(profile, tally.unheard, late, future)
        profile = schedule.timed(profile, before.observations, taken[TIME, : len(sent.times)])
        events: tuple[Event, ...] = ()
        if len(sent.times) and profile.options.silence:
            times = np.append(before.last_time, taken[TIME])
            for row in np.flatnonzero(np.diff(times) > profile.options.silence).tolist():
                index, (last, time) = before.observations + row, times[row : row + 2].tolist()
                profile, raised = manage.silence_raised(profile, index, last, time, now)
                profile, ended = alarms.silence_ended(profile, "recovered", index, time, now)
                events += (raised, *ended)
        if profile.options.bounds:
            rows_of = self.rows[len(self.rows) - len(taken[TIME]) :]
            profile, outside = bounds.checked(
                profile, History.of(records, Stream(profile, state), rows_of), now
            )
            events += outside
        self.records += records.data
        self.commit(Step(Stream(profile, state, self.stream.program), events=events))
        return taken, events

    def catch_up(
        self, now: float, progress: Callable[[float], None] = lambda _: None, hurried: bool = False
    ) -> tuple[Event, ...]:
        """Judge and learn all that has been admitted."""
        stream, history = self.stream, self.history
        state = Stream(stream.profile, groups.with_room(stream)).running if stream.program else None
        start = refit.Watched(stream.profile, history, self.model, state)
        done = refit.catch_up(start, self.settings, now, progress, hurried)
        if done.profile.version and not self.keep_all:
            history = history.between(refit.oldest(done.profile, history.end), history.end)
        kept = len(history.records)
        self.records, self.model = bytearray(history.records.tobytes()), done.model
        del self.rows[: max(len(self.rows) - kept, 0)]
        program = done.model.detector.program if done.model.detector else None
        state = stream.restated(stream.tally._replace(kept=kept), done.state)
        self.stream = Stream(done.profile, state, program)
        self.stream = coverage.noted(self.stream, history)
        self._note((event.number, event.alarm) for event in done.events)
        return done.events

    def commit(self, step: Step) -> None:
        """Keep what a step changed."""
        assert step.stream is not None
        self.stream = step.stream
        self.records += step.history
        if step.forget:
            del self.records[: step.forget * RECORD_SIZE]
        if step.rows or self.rows:
            self.rows += step.rows
            del self.rows[: max(len(self.rows) - self.stream.kept, 0)]
        if step.calibration:
            self.model = Model(step.calibration, step.memory, step.excerpts)
        if step.log or step.events or self.stream.profile.open_alarms:
            self._note([*step.log, *((event.number, event.alarm) for event in step.events)])

    def _note(self, numbered: Iterable[tuple[int, Json]]) -> None:
        self.log.update(numbered)
        for alarm in self.stream.profile.open_alarms:  # they may have grown
            self.log[alarms.number(alarm)] = alarm
        while len(self.log) > _ALARMS_KEPT and not self.keep_all:
            del self.log[min(self.log)]

    def plan(self, now: float) -> refit.Plan:
        """Make the fit that is due and change nothing, so that `install` may come later and elsewhere."""
        return refit.plan(self.stream.profile, self.settings, self.history, self.model, now)

    def verdict(self, alarm: Json, true: bool | None) -> Verdict | None:
        """What is to be kept of a user's word on an alarm. None takes that back."""
        if true is None:
            return None
        return verdicts.verdict_on(alarm, true, self.stream.profile, self.history, self.model)

    def judge(self, alarm: Json, true: bool | None, now: float) -> tuple[Event, ...]:
        """Take a verdict, and make the fit that heeds it."""
        self.commit(verdicts.with_verdict(self.stream, alarm, self.verdict(alarm, true)))
        return self.catch_up(now)

    def status(self) -> Json:
        return view.status(self.stream, self.stream.baseline(self.records[-RECORD_SIZE:]))

    def plot(self, most: int = chart.MOST_POINTS) -> Json:
        """So many observations at most, with the baseline, the band and the statistics."""
        return chart.plot(self.stream.profile, self.history, self.model, most)

    def plot_members(self, names: Sequence[str]) -> Json:
        return chart.members(self.stream.profile, self.history, self.model, list(names))

    def surroundings(self, alarm: Json, kept: Json | None) -> Json | None:
        """The plot around an alarm, with any that was `kept` of it. None if it has nothing to add."""
        return surroundings.around(self.stream.profile, self.history, self.model, alarm, kept)

    def export(self) -> Json:
        log = [self.log[number] for number in sorted(self.log)]
        return transfer.export(self.stream, self.settings, self.history, self.model, log)
