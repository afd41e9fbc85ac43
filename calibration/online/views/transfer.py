"""A stream as versioned JSON, to back it up or move it."""

import base64
import math
import zlib
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any, Literal
from zipfile import BadZipFile

import numpy as np
from pydantic import AfterValidator, Field, ValidationError

from calibration.engine.program import Program, views
from calibration.formats import upgrade
from calibration.formats.records import (
    COMPARED,
    EXCERPT,
    LANE_STATE,
    PROGRESS,
    RECORD,
    TALLY,
    TALLY_COUNTS,
    TALLY_SIZE,
    TRACKERS,
    Buffer,
)
from calibration.formats.versions import FORMAT, FormatError
from calibration.group.compared import Spreads
from calibration.group.memory import GroupMemory
from calibration.memory import checked
from calibration.online.fits import manage, verdicts
from calibration.online.fits.learning import Model
from calibration.online.ingest.ratios import MEMBER
from calibration.online.state import alarms
from calibration.online.state.batches import (
    EARLIEST,
    LATEST,
    MOST_MEMBERS,
    checked_name,
    is_group,
    title,
)
from calibration.online.state.history import History
from calibration.online.state.pending import NOTHING_PENDING
from calibration.online.state.problems import Problem
from calibration.online.state.profile import Json, Profile, Source, Verdict
from calibration.online.state.ranges import Ranges
from calibration.online.state.settings import ADAPTING_HISTORY, Settings
from calibration.online.state.stream import Event, Step, Stream
from calibration.online.views.shapes import AlarmShape
from calibration.result import Calibration, from_dict, to_dict
from calibration.terms.errors import CalibrationError
from calibration.terms.spec import Strict, explain

_PROGRESS = TALLY_SIZE + PROGRESS.itemsize

_APART = ("silence", "bounds")  # the rules of alarms that are no incident of the detector
_DAMAGE = (
    CalibrationError,
    ValueError,
    TypeError,
    LookupError,
    OverflowError,
    AttributeError,
    BadZipFile,
    EOFError,
    OSError,
    zlib.error,
)

Count = Annotated[int, Field(ge=0, lt=1 << 53)]
Index = Annotated[int, Field(gt=-(1 << 53), lt=1 << 53)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
# JSON has no infinity or NaN, so those are written as text.
Fields = dict[str, int | float | Literal["inf", "-inf", "nan"] | list[Finite]]


def _dated(alarm: AlarmShape) -> AlarmShape:
    if not 0 <= datetime.fromisoformat(alarm.raised_at).timestamp() < LATEST:
        raise ValueError("raised_at is out of range")
    return alarm


class _Life(Strict):
    version: Count
    since: Count
    seeded_to: Count
    learnt_to: Count = 0
    due: Count | None
    owed: bool = False
    uptake: Count | None = None
    usual: Count = 0
    watched: Count = 0
    expected: Count = 0
    warm_at: Finite | None = None
    problems: tuple[Problem, ...] = Field((), max_length=16)
    remote: bool = False
    ratios: bool = False
    source: Source = "default"
    edited: tuple[str, ...] = Field((), max_length=64)
    last_outside: Count = 0
    members: tuple[str, ...] = Field((), max_length=MOST_MEMBERS)
    verdicts: tuple[Verdict, ...] = Field((), max_length=verdicts.MOST)
    unit: str = Field("", max_length=64)
    alarms: Count
    counted: Count
    counted_from: Count
    last_alarm_at: Finite | None
    episodes: tuple[tuple[Index, Index], ...] = Field(max_length=1000)
    baselines: tuple[tuple[Index, Finite, Finite], ...] = Field(max_length=10_000)


class Export(Strict):
    """A stream's settings, calibration, state, history and alarms."""

    format: Literal[1, 2, 3]
    stream: str
    labels: dict[str, str] = Field(max_length=64)
    settings: Settings
    calibration: dict[str, Any] | None
    life: _Life
    tally: Fields
    progress: Fields | None
    statistics: list[Fields]
    trackers: Fields | None = None
    memory: str = Field("", description="Base64, as the history is. So are the scenes.")
    scenes: str = ""
    pool: str = Field("", description="A group's running state.")
    rows: list[str] = Field([], description="A group's values, as 64-bit floats.")
    history: str = Field(description="Base64 of the records that docs/architecture.md describes.")
    alarms: list[Annotated[AlarmShape, AfterValidator(_dated)]]


def export(
    stream: Stream,
    settings: Settings,
    history: History,
    model: Model,
    log: list[Json],
) -> Json:
    profile, state, stored = stream.profile, stream.state, stream.profile.stored(defaults=True)
    calibration = model.calibration
    parts = views(stream.running, len(profile.fit.targets)) if calibration else None
    return {
        "format": FORMAT,
        "stream": title(profile.name),
        "labels": profile.labels,
        "settings": settings.model_dump(mode="json", exclude_defaults=True),
        "calibration": to_dict(calibration) if calibration else None,
        "life": {key: stored[key] for key in _Life.model_fields},
        "tally": _fields(state[:TALLY_SIZE].view(TALLY)[0]),
        "progress": _fields(parts.now) if parts else None,
        "statistics": [_fields(lane) for lane in parts.lanes] if parts else [],
        "trackers": _fields(parts.trackers.view(TRACKERS)[0])
        if parts and len(parts.trackers) and not profile.has_rows
        else None,
        "memory": base64.b64encode(model.memory).decode(),
        "scenes": base64.b64encode(model.excerpts).decode(),
        "history": base64.b64encode(history.records.tobytes()).decode(),
        "alarms": log,
        "pool": base64.b64encode(parts.trackers.tobytes()).decode()
        if parts and profile.has_rows
        else "",
        "rows": [base64.b64encode(row).decode() for row in history.stored_rows()],
    }


def restore(document: Any, name: str, epoch: str, now: float) -> Step:
    """The step that creates the exported stream, under this name. Nothing in it is taken on trust."""
    try:
        saved = Export.model_validate(upgrade.export(document))
        if is_group(name) == is_groups(dict(saved.life)):
            return _restored(saved, name, epoch, now)
    except FormatError as error:
        raise CalibrationError(str(error)) from error
    except ValidationError as error:
        raise CalibrationError(f"This is not a stream's export: {explain(error)}") from error
    except _DAMAGE as error:
        raise CalibrationError(
            f"This export is damaged ({error}). Export the stream again."
        ) from error
    kinds = ("stream", "group") if is_group(name) else ("group", "stream")
    raise CalibrationError(
        "This is the export of a {0}, not of a {1}. Import it under /v1/{0}s.".format(*kinds)
    )


def is_groups(life: Json) -> bool:
    """Whether an export is a group's, from its `life`."""
    return tuple(life.get("members", ())) not in ((), (MEMBER,) * life.get("ratios", False))


def _restored(saved: Export, name: str, epoch: str, now: float) -> Step:
    settings, life = saved.settings, saved.life
    profile = manage.start(name, epoch, saved.labels, settings, now).profile
    profile = manage.configured(replace(profile, ratios=life.ratios), settings)
    calibration = None if saved.calibration is None else from_dict(saved.calibration)
    parts = [_record(saved.tally, TALLY)]
    if calibration:
        if settings.tracked and not (
            calibration.detector.program.tracked or profile.has_rows
        ):  # until its next fit
            options = replace(profile.options, capacity=settings.history or ADAPTING_HISTORY)
            profile = replace(profile, options=options)
        profile = manage.fitted(profile, settings, calibration, life.since, life.learnt_to)
        parts.append(_record(saved.progress or {}, PROGRESS))
        parts += [_record(lane, LANE_STATE) for lane in saved.statistics]
        parts += [_record(saved.trackers, TRACKERS)] if saved.trackers else []
        parts.append(np.frombuffer(base64.b64decode(saved.pool, validate=True), np.uint8))
    state = np.concatenate(parts + [NOTHING_PENDING] * profile.is_group)
    tally = state[:TALLY_SIZE].view(TALLY)
    tally["last_seen"] = tally["last_sent"] = now

    named = dict.fromkeys(["stream", "group"][: 1 + profile.is_group], title(name))
    log = [alarm.model_dump(exclude_unset=True, exclude={"url"}) | named for alarm in saved.alarms]
    numbers = [alarms.number(alarm) for alarm in log]
    if (
        title(name) != saved.stream
    ):  # a copy's events must not be taken for repeats of the original's
        log = [alarm | {"id": f"{epoch}-{n}"} for alarm, n in zip(log, numbers, strict=True)]
    reopened = [i for i, alarm in enumerate(log) if alarm.get("resolution") is None]
    if numbers != list(range(life.alarms - len(log), life.alarms)):
        raise ValueError("its alarms are out of sequence")
    still_open = {log[i]["rule"] if log[i]["rule"] in _APART else "": i for i in reopened}
    program = calibration.detector.program if calibration else None
    alarming = program is not None and state[TALLY_SIZE:_PROGRESS].view(PROGRESS)["lead"][0] >= 0
    # A sink may have been told that the original's alarms ended, so open ones are raised under new ids.
    places = (still_open[""] if alarming else None, *map(still_open.get, _APART))
    for i in (i for i in places if i is not None):
        log[i] = log[i] | {"id": f"{epoch}-{numbers[i]}"}
    opened = {
        key: log[i]
        for key, i in zip(("incident", "silent", "outside"), places, strict=True)
        if i is not None
    }
    events = tuple(Event("alarm.raised", alarms.number(alarm), alarm) for alarm in opened.values())
    profile = Profile.of(profile.stored() | dict(life) | opened)
    imported = tuple({alarm["id"].rpartition("-")[0] for alarm in log[-1000:]} - {epoch})
    profile = replace(profile, imported=imported)
    stream = Stream(profile, state, program)
    history, memory, excerpts = (
        base64.b64decode(each, validate=True)
        for each in (saved.history, saved.memory, saved.scenes)
    )
    _check(
        stream,
        program,
        np.frombuffer(history, RECORD),
        np.frombuffer(b"" if profile.has_rows else excerpts, EXCERPT),
    )
    rows = [base64.b64decode(row, validate=True) for row in saved.rows]
    if profile.has_rows:
        _check_group(stream, calibration, rows, memory)
        if Ranges.of(excerpts).table.shape[2] > len(profile.members) + 1:
            raise ValueError("its ranges do not fit the rest")
    elif memory:
        checked(memory)
    numbered = tuple(zip(numbers, log, strict=True))
    return Step(
        stream, stream, events, history, 0, settings, calibration, numbered, memory, excerpts, rows
    )


def _check(stream: Stream, program: Program | None, records: Any, excerpts: Any) -> None:
    """The compiled loop checks no bounds, so all that it relies on is checked here."""
    tally, profile = stream.tally, stream.profile
    times = np.append(records["time"], [] if math.isnan(tally.last_time) else [tally.last_time])
    sound = {
        "history": tally.kept == len(records) and np.isfinite(records["value"]).all(),
        "scenes": np.isfinite(excerpts["record"]["value"]).all()
        and np.isfinite(excerpts["record"]["time"]).all(),
        "learning": profile.refits.learnt_to <= tally.observations,
        "times": np.all((times >= EARLIEST) & (times <= LATEST)),
        "counts": all(0 <= getattr(tally, name) < 1 << 53 for name in TALLY_COUNTS),
        "version": bool(profile.version) == bool(program)
        and (program or profile.refits.due is not None),
    }
    if program:
        now, lanes, trackers = views(stream.running, len(program.names))
        parts: tuple[Any, ...] = (
            now,
            *lanes,
            *trackers[: len(trackers) * program.tracked].view(TRACKERS),
        )
        floats = np.concatenate([np.hstack(each.item()) for each in parts])
        onsets = np.append(lanes["onset_time"], now["run_time"])
        sound["statistics"] = (
            (
                len(trackers) % COMPARED.itemsize == 0
                if program.compared
                else len(stream.running) == len(program.start())
            )
            and program.compared == profile.compares
            and (program.compared or bool(program.group_size) == profile.is_group)
            and -1 <= now["lead"] < len(lanes)
            and now["index"] == tally.observations
            and (now["lead"] < 0 or now["held"] > 0)
            and np.isfinite(floats).all()
            and np.all(np.append(lanes["onset"], now["run_start"]) <= now["index"])
            and np.all((onsets >= EARLIEST) & (onsets <= LATEST))
        )
    for part, holds in sound.items():
        if not holds:
            raise ValueError(f"its {part} do not fit the rest")


def _check_group(
    stream: Stream, calibration: Calibration | None, rows: list[bytes], memory: bytes
) -> None:
    members = stream.profile.members
    for name in filter(None, members):
        checked_name(name)
    panel = calibration.detector.conditioning.panel if calibration else None
    columns = [member.column for member in panel.members] if panel else []
    width = 8 * len(members) * (1 + stream.profile.ratios)
    if len(rows) != stream.kept or any(len(row) != width for row in rows):
        raise ValueError("its rows do not fit the rest")
    if max(columns, default=0) >= len(members) or (
        calibration and not (panel or stream.profile.compares)
    ):
        raise ValueError("its members do not fit the rest")
    if memory:
        (Spreads if stream.profile.compares else GroupMemory).of(memory)


def _fields(record: Any) -> Json:
    values = ((name, record[name].tolist()) for name in record.dtype.names)
    return {k: str(v) if isinstance(v, float) and not math.isfinite(v) else v for k, v in values}


def _record(fields: Fields, dtype: np.dtype[np.void]) -> Buffer:
    record = np.zeros(1, dtype)
    for name in dtype.names or ():
        value = fields[name]
        record[name] = float(value) if isinstance(value, str) else value
    return record.view(np.uint8)
