"""A whole series through a self-calibrating stream, with no server."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibration.online.detector import Detector
from calibration.online.ingest.admission import ROW
from calibration.online.state import schedule
from calibration.online.state.batches import Batch, Frame
from calibration.online.state.profile import Json, Profile
from calibration.online.state.settings import WARMUP, Settings
from calibration.online.state.stream import Stream
from calibration.result import Calibration
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.sample import SMALLEST_SAMPLE


@dataclass(frozen=True)
class Replayed:
    """The detector at the end, with every observation, and its alarms with their `row`."""

    detector: Detector
    calibration: Calibration
    alarms: list[Json]


def from_first_value(batch: Batch) -> tuple[Batch, int]:
    """In a wide table, a series that began later than the others has so many empty rows first."""
    start = int(np.isnan(batch.values).argmin()) if len(batch.values) else 0
    return batch.split(start, False)[1], start


def replay(
    name: str,
    batch: Batch | Frame,
    settings: Settings,
    now: float,
    progress: Callable[[float], None] = lambda _: None,
    file_rows: NDArray[np.intp] | None = None,
    hurried: bool = False,
) -> Replayed:
    """Calibrate on the first rows, and monitor the rest with no look ahead.

    `file_rows` gives each value's row in its file, if the file has other rows too.
    """
    detector, timed = Detector.start(name, "replay", settings, now), len(batch.times) > 0
    detector.keep_all = True
    rows, _ = detector.admit(batch, now)
    profile = _warmed(detector, batch, rows)
    detector.stream = Stream(profile, detector.stream.state)
    detector.catch_up(now, progress, hurried)
    profile, found = detector.stream.profile, list(detector.log.values())
    if detector.model.calibration is None:
        raise CalibrationError(profile.trouble or "It could not be calibrated.")
    places = rows[ROW] if file_rows is None else file_rows[rows[ROW].astype(np.intp)]
    found.sort(key=lambda alarm: alarm["index"])
    described = [_in_file(alarm, places, timed) for alarm in found]
    return Replayed(detector, detector.model.calibration, described)


def _warmed(detector: Detector, batch: Batch | Frame, rows: Floats) -> Profile:
    """The profile with its first fit due. That is as for a live stream, but that a `warmup` counts rows
    and not observations, and that a short series is not spent on learning."""
    profile, settings, count = detector.stream.profile, detector.settings, len(batch.values)
    fewest, usable = profile.refits.wait, rows.shape[1]
    if asked := settings.warmup:
        by_time = len(batch.times) and profile.options.in_order
        order = np.argsort(batch.times, kind="stable") if by_time else np.arange(count)
        warmup = usable = int(np.isin(rows[ROW], order[:asked]).sum())
    else:
        short = usable // (10 if fewest < SMALLEST_SAMPLE else 2) if usable < 2 * WARMUP else WARMUP
        warmup = asked = max(min(profile.refits.due or WARMUP, short), fewest)
    if count <= asked or min(warmup, usable) < fewest:
        repeated = bool(detector.stream.tally.duplicate_or_late)
        raise CalibrationError(
            f"It has {count:,} rows, with {min(warmup, usable):,} usable values in the first {asked:,}. Set "
            f"--train, or warmup, to leave rows to monitor, and at least {fewest} values to calibrate on."
            + " Rows with repeated timestamps need --order arrival."
            * repeated
        )
    return schedule.started(profile, settings, warmup)


def _in_file(alarm: Json, rows: np.ndarray, timed: bool) -> Json:
    alarm = without_clock(alarm, timed)
    if ended := alarm["resolution"]:
        alarm["resolution"] = ended | {"row": int(rows[ended["index"]])}
    return alarm | {
        "row": int(rows[alarm["index"]]),
        "change_row": int(rows[alarm["change_index"]]),
    }


def without_clock(alarm: Json, timed: bool) -> Json:
    """An alarm less all that depends on when it was worked out."""
    alarm = {key: value for key, value in alarm.items() if key not in ("raised_at", "critical_at")}
    if ended := alarm["resolution"]:
        ended = {key: value for key, value in ended.items() if key != "resolved_at"}
        alarm["resolution"] = ended if timed else ended | {"timestamp": None}
    return alarm if timed else alarm | {"timestamp": None, "change_timestamp": None}
