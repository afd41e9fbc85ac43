"""A whole series through a self-calibrating stream, with no server."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calibration.online.fits import manage, refit
from calibration.online.fits.refit import Watched
from calibration.online.ingest import admission, groups
from calibration.online.ingest.admission import ROW, TIME
from calibration.online.state import alarms, schedule
from calibration.online.state.batches import Batch, Frame
from calibration.online.state.history import History
from calibration.online.state.profile import Json
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Event, Stream
from calibration.result import Calibration
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.sample import SMALLEST_SAMPLE


@dataclass(frozen=True)
class Replayed:
    """The stream at the end, its last calibration, every observation, and its alarms with `row`."""

    stream: Stream
    calibration: Calibration
    history: History
    alarms: list[Json]


def replay(
    name: str,
    batch: Batch | Frame,
    settings: Settings,
    now: float,
    progress: Callable[[float], None],
    file_rows: NDArray[np.intp] | None = None,
) -> Replayed:
    """Calibrate on the first `settings.warmup` rows, and monitor the rest with no look ahead.

    `file_rows` gives each value's row in its file, if the file has other rows too.
    """
    stream, done, rows = watched(name, {}, batch, settings, now, progress, hurried=False)
    assert done.calibration is not None
    history, timed = done.history, len(batch.times) > 0
    profile, events = done.profile, list(done.events)
    if timed and profile.options.silence:
        for index in np.flatnonzero(np.diff(rows[TIME]) > profile.options.silence).tolist():
            before, after = rows[TIME, index : index + 2].tolist()
            profile, _ = alarms.silenced(profile, index + 1, before, now)
            profile, ended = alarms.silence_ended(profile, "recovered", index + 1, after, now)
            events += ended
    found = sorted(_latest(events), key=lambda alarm: alarm["index"])
    stream = Stream(profile, stream.restated(stream.tally, done.state))
    places = rows[ROW] if file_rows is None else file_rows[rows[ROW].astype(np.intp)]
    described = [_in_file(alarm, places, timed) for alarm in found]
    return Replayed(stream, done.calibration, history, described)


def watched(
    name: str,
    labels: dict[str, str],
    batch: Batch | Frame,
    settings: Settings,
    now: float,
    progress: Callable[[float], None],
    hurried: bool,
) -> tuple[Stream, Watched, Floats]:
    """The stream with its tally, what became of it, and the rows that were admitted."""
    stream = manage.start(name, "replay", labels, settings, now)
    profile, state = stream.profile, stream.state
    if isinstance(batch, Frame):
        profile = replace(profile, members=batch.names)
        _, records, rows = groups.admitted(
            state, batch.values, batch.times, now, profile.options.in_order
        )
    else:
        rows, records = admission.admitted(
            state, batch, now, profile.options.in_order, profile.options.counter
        )
    timed = len(batch.times) > 0
    order = np.argsort(batch.times, kind="stable") if timed and profile.options.in_order else None
    first = np.arange(settings.warmup) if order is None else order[: settings.warmup]
    warmup = int(np.isin(rows[ROW], first).sum())
    if len(batch.values) <= settings.warmup or warmup < SMALLEST_SAMPLE:
        raise CalibrationError(
            f"It has {len(batch.values):,} rows, with {warmup:,} usable values in the first "
            f"{settings.warmup:,}. Set --train to leave rows to monitor, and at least "
            f"{SMALLEST_SAMPLE} values to calibrate on."
            + (
                " Rows with repeated timestamps need --order arrival."
                if stream.tally.duplicate_or_late
                else ""
            )
        )
    history = History.of(records, stream)
    if isinstance(batch, Frame):
        history = replace(history, rows=batch.values[rows[ROW].astype(np.intp)])
    done = refit.catch_up(
        schedule.started(profile, warmup), settings, history, now, progress, hurried
    )
    if done.calibration is None:
        raise CalibrationError(done.profile.problem or "It could not be calibrated.")

    return stream, done, rows


def _latest(events: list[Event]) -> list[Json]:
    return list({event.number: event.alarm for event in events}.values())


def _in_file(alarm: Json, rows: np.ndarray, timed: bool) -> Json:
    """An alarm with its rows in the file, and without the times of this run."""
    alarm = {key: value for key, value in alarm.items() if key != "raised_at"}
    alarm |= {"row": int(rows[alarm["index"]]), "change_row": int(rows[alarm["change_index"]])}
    if ended := alarm["resolution"]:
        ended = {key: value for key, value in ended.items() if key != "resolved_at"}
        ended |= {"row": int(rows[ended["index"]])} | ({} if timed else {"timestamp": None})
        alarm["resolution"] = ended
    return alarm if timed else alarm | {"timestamp": None, "change_timestamp": None}
