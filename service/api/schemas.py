"""The shapes that the OpenAPI document describes. Bodies are read by `service.intake`, not by these."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from calibration.formats import Standing
from calibration.online import AlarmShape, Problem as StreamProblem, Settings, Source, Status
from calibration.terms.report import Report
from calibration.terms.spec import Strict
from service.lifecycle.annotations import Kind
from service.matching import Selector
from service.observations import LONGEST_NAME

Timestamp = float | str
_OUT_OF = "The denominator of each value, which is then a count. With 0 there is no observation."
_SAMPLE = np.random.default_rng(1).normal(120, 8, 200).round(1).tolist()

By = Annotated[str | None, Field(max_length=200, description="Who does this, for the record.")]
Comment = Annotated[str | None, Field(max_length=1000, description="Why, for the record.")]
Pattern = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME)]


class Signed(Strict):
    by: By = None
    comment: Comment = None


class Choice(Strict):
    streams: list[Pattern] = Field(
        [], max_length=100, description="Names of streams or groups, with * and ?."
    )
    labels: dict[Pattern, Pattern] = Field(
        {}, max_length=16, description="Labels that they must have."
    )
    selector: Selector = ""


class CalibrationRequest(Signed, Settings):
    sample: list[float | None] = Field(description="In-control values.")
    out_of: list[float | None] | None = Field(None, description=_OUT_OF)
    timestamps: list[Timestamp] | None = Field(None, description="RFC 3339, or Unix seconds.")
    labels: list[int] | None = Field(None, description="0 in control, or 1 after a change.")


class CalibrationAnswer(Report):
    warning: str | None = Field(None, description="Given only when many values were skipped.")
    stream: str
    version: int | None = Field(description="Counts the stream's calibrations; null for a dry run.")
    settings: dict[str, Any] = Field(description="Those that differ from the defaults.")


class Observation(Strict):
    value: float | None
    timestamp: Timestamp | None = None
    out_of: float | None = Field(None, description=_OUT_OF)


class Observations(Strict):
    values: list[float | None]
    timestamps: list[Timestamp] | None = None
    out_of: list[float | None] | None = Field(None, description=_OUT_OF)


class GroupCalibrationRequest(Signed, Settings):
    sample: dict[str, list[float | None]] = Field(description="In-control values, for each member.")
    out_of: dict[str, list[float | None]] | None = Field(None, description=_OUT_OF)
    timestamps: list[Timestamp] | None = Field(None, description="RFC 3339, or Unix seconds.")
    labels: list[int] | None = Field(
        None, description="For each row: 0 in control, or 1 after a change."
    )


class Row(Strict):
    values: dict[str, float | None]
    timestamp: Timestamp | None = None
    out_of: dict[str, float | None] | None = Field(None, description=_OUT_OF)


class Rows(Strict):
    values: dict[str, list[float | None]]
    timestamps: list[Timestamp] | None = None
    out_of: dict[str, list[float | None]] | None = Field(None, description=_OUT_OF)


class Record(Observation):
    stream: str
    labels: dict[str, str] | None = Field(
        None, description="They join the name, and choose groups."
    )


class Skipped(BaseModel):
    missing: int
    non_finite: int
    duplicate_or_late: int
    future: int = Field(0, description="Over a year ahead. Given only when there are any.")


class Ingested(BaseModel):
    warning: str | None = Field(None, description="Given only when many values were skipped.")
    accepted: int
    skipped: Skipped
    alarms: list[AlarmShape]


class Refused(BaseModel):
    stream: str | None
    status: int
    detail: str


class BulkIngested(Ingested):
    errors: list[Refused] = Field(description="Streams of which nothing was stored, and why.")


class Statistic(BaseModel):
    target: str
    statistic: float
    threshold: float


class AlarmRate(BaseModel):
    promised: float | None = Field(description="False alarms for each observation, at most.")
    observed: float | None = Field(description="Alarms, true or false, for each observation.")
    standing: Standing | None = Field(description="What the promise rests on.")
    raised: int = Field(description="Alarms since the calibration or the warm-up, true or false.")
    allowed: float | None = Field(description="False alarms that the level allows in that time.")


class Band(BaseModel):
    low: float
    high: float


class SettingsFrom(BaseModel):
    source: Source = Field(
        description="The defaults, the configuration's file, or a user's calibration."
    )
    edited: list[str] = Field(
        description="The fields that a user has changed since, which a reload leaves."
    )


class StreamStatus(BaseModel):
    stream: str
    group: str | None = Field(None, description="Given only for a group, like the next four.")
    member_count: int | None = None
    members_watched: int | None = Field(None, description="Those that report and are fitted.")
    members_expected: int | None = Field(None, description="Those that report, or ought to.")
    members: list[str] | None = Field(None, description="Left out of lists.")
    status: Status
    observations: int
    skipped: Skipped
    labels: dict[str, str]
    version: int
    calibrated_at_index: int | None = Field(description="The first observation under this version.")
    next_fit_at_index: int | None
    adapt: bool
    settings_from: SettingsFrom
    settings: dict[str, Any] | None = Field(
        None, description="Those that differ from the defaults. Left out of lists."
    )
    stale: bool = Field(
        False, description="It is not known to have gone, but its last value is long past."
    )
    problem: str | None = Field(description="Why the stream is not watched as was asked.")
    problems: list[StreamProblem] = Field(description="That and any other, each with its code.")
    value: float | None
    timestamp: str | None
    baseline: float | None
    band: Band | None = Field(description="Where ordinary values lie, about the baseline.")
    statistics: list[Statistic]
    alarm: AlarmShape | None = Field(description="The open alarm.")
    alarm_count: int
    alarm_rate: AlarmRate
    learnt: list[str] = Field(description="What the stream knows of its ordinary life.")
    not_yet_seen: list[str] = Field(description="A whole day, or a whole week.")


class Streams(BaseModel):
    streams: list[StreamStatus]
    next: str | None


class Groups(BaseModel):
    groups: list[StreamStatus]
    next: str | None


class WindowShape(BaseModel):
    id: str
    start: str
    end: str
    streams: list[str]
    labels: dict[str, str]
    selector: str
    reason: str


class AnnotationShape(BaseModel):
    id: str
    kind: Kind = Field(description="A user's `note`, or what the service has recorded.")
    text: str
    timestamp: str
    created_at: str = Field(description="By the service's clock.")
    streams: list[str]
    labels: dict[str, str]
    selector: str
    by: str | None
    comment: str | None


class Alarms(BaseModel):
    alarms: list[AlarmShape]
    next: str | None


class Plot(BaseModel):
    index: list[int]
    time: list[float] | None
    value: list[float]
    least: list[float | None] = Field(
        description="With `most`: for a point that stands for a stretch, its range. Its value is the mean."
    )
    most: list[float | None]
    rate: bool = Field(
        description="Whether the values are a running total's rates, for each second."
    )
    ratios: bool
    peers: bool
    bounds: dict[str, float | None] | None
    baseline: list[float | None]
    statistics: dict[str, list[float | None]] = Field(description="As shares of their thresholds.")
    low: list[float | None] = Field(
        description="With `high`, the band by the calibration now in force."
    )
    high: list[float | None]
    maintenance: list[WindowShape]
    annotations: list[AnnotationShape]
    members: dict[str, dict[str, list[float | None]]] = Field(
        {},
        description="For each of a group's that was asked for: value, least, most, baseline, low, high.",
    )


class Problem(BaseModel):
    type: str
    title: str
    status: int
    detail: str = Field(description="The cause and the remedy.")


def ref(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def body(content: dict[str, tuple[Any, dict[str, Any]]]) -> dict[str, Any]:
    """A request body's description, from a schema and named examples for each media type."""
    described = {
        kind: {"schema": schema, "examples": {k: {"value": v} for k, v in examples.items()}}
        for kind, (schema, examples) in content.items()
    }
    return {"requestBody": {"required": True, "content": described}}


_TEXT = {"type": "string"}
CALIBRATION = body(
    {
        "application/json": (
            ref(CalibrationRequest),
            {
                "defaults": {"sample": _SAMPLE},
                "a 10% rise, one false alarm a week": {
                    "sample": _SAMPLE,
                    "targets": [{"name": "slower", "shift": 10, "unit": "percent"}],
                    "false_alarm": {"every": "7d", "interval": "1m"},
                },
            },
        ),
        "text/csv": (_TEXT, {"a column": "value\n" + "".join(f"{x}\n" for x in _SAMPLE)}),
    }
)
OBSERVATIONS = body(
    {
        "application/json": (
            {"anyOf": [ref(Observation), ref(Observations)]},
            {
                "one": {"value": 121.5},
                "a batch": {"values": [118.2, 125.0], "timestamps": [1767225600, 1767225660]},
            },
        ),
        "text/csv": (_TEXT, {"a table": "timestamp,value\n2026-01-01T00:02:00Z,119.4\n"}),
    }
)
_WIDE = {"inlet": _SAMPLE, "outlet": _SAMPLE[::-1]}
GROUP_CALIBRATION = body(
    {
        "application/json": (ref(GroupCalibrationRequest), {"two members": {"sample": _WIDE}}),
        "text/csv": (_TEXT, {}),
    }
)
ROWS = body(
    {
        "application/json": (
            {"anyOf": [ref(Row), ref(Rows)]},
            {"a row": {"values": {"inlet": 121.5, "outlet": 118.2}}},
        ),
        "text/csv": (_TEXT, {"a table": "inlet,outlet\n121.5,118.2\n"}),
    }
)
BULK = body(
    {
        "application/json": (
            {"type": "array", "items": ref(Record)},
            {
                "two streams": [
                    {"stream": "api.latency", "value": 121.5},
                    {"stream": "api.errors", "value": 0},
                ]
            },
        ),
        "application/x-ndjson": (_TEXT, {"lines": '{"stream": "api.latency", "value": 121.5}\n'}),
    }
)
