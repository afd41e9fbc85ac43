"""A stream's settings: its calibration's spec, and how it lives."""

from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator
from pydantic.json_schema import SkipJsonSchema

from calibration import learn
from calibration.terms.errors import CalibrationError
from calibration.terms.quantities import seconds
from calibration.terms.sample import SMALLEST_SAMPLE
from calibration.terms.spec import (
    DEFAULT_ARL0,
    LARGEST_ARL0,
    MAX_TARGETS,
    Duration,
    LeastChange,
    Number,
    Spec,
    Strict,
    Target,
    explain,
)

LONGEST_HISTORY = 200_000
# A tracked stream learns as it goes, and keeps only a tail. Any other adapting stream is refitted from
# its history, and a fixed one keeps it only to be plotted.
TAIL, ADAPTING_HISTORY, FIXED_HISTORY = 320, 8192, 1024
# By default a stream is first fitted after so many observations, or so many seconds of their timestamps.
WARMUP, WARMUP_SECONDS = 600, 20 * 86400.0
# Peers are their own reference, so they have little to learn.
PEERS_WARMUP = 10
# A group learns how its members agree from its raw rows, so it keeps more of them.
GROUP_HISTORY = 1024
_FOR_ONE_STREAM = ("targets", "dictionary", "threshold", "standardize", "dependence")


class Critical(Strict):
    """When an alarm is critical. Meeting one of these is enough."""

    every: Duration | None = Field(None, description="It is as rare as once in this long.")
    change: LeastChange | None = Field(
        None, description='It is this large: a number, or like "50%".'
    )
    lasting: Duration | None = Field(None, description="It has gone on for this long.")

    @model_validator(mode="before")
    @classmethod
    def _size_alone(cls, given: Any) -> Any:
        return {"change": given} if type(given) in (int, float) else given

    @model_validator(mode="after")
    def _something(self) -> Self:
        if self.every is None and self.change is None and self.lasting is None:
            raise ValueError("give every, change or lasting")
        return self


class Bounds(Strict):
    """A value outside these is a critical alarm."""

    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("give low, high or both")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("low is above high")
        return self


class Settings(Spec):
    """Everything about a stream but its sample."""

    # A calibration's labels add one more.
    targets: list[Target] | None = Field(
        None,
        min_length=1,
        max_length=MAX_TARGETS + 1,
        description="Up to 16. Default: up, down and spread.",
    )
    adapt: bool = Field(False, description="Follow the stream's history, or hold the baseline.")
    critical: Critical | None = None
    bounds: Bounds | None = None
    peers: bool = Field(False, description="For a group: judge its members against each other.")
    silence: Duration | None = Field(None, description="Alarm when no data comes for this long.")
    expire: Duration | None = Field(None, description="Delete it after this long with no data.")
    order: Literal["timestamp", "arrival"] = Field(
        "timestamp", description="With arrival, nothing is sorted or skipped as late."
    )
    counter: bool | None = Field(
        None,
        description="Watch a running total's rate, across resets. With adapt, found by default.",
    )
    warmup: int | None = Field(
        None,
        ge=SMALLEST_SAMPLE,
        le=LONGEST_HISTORY,
        description="Observations that a self-calibrating stream learns from first. By default 600, or fewer "
        "once they span 20 days.",
    )
    history: int | None = Field(
        None, ge=200, le=LONGEST_HISTORY, description="Observations kept, for refits and plots."
    )
    settle: int | None = Field(
        None,
        ge=SMALLEST_SAMPLE,
        le=LONGEST_HISTORY,
        description="With adapt: observations after which an incident's level is the new baseline.",
    )

    pool: SkipJsonSchema[str] = ""  # the configured pattern whose streams share this level

    def shared_by(self, count: int) -> "Settings":
        """With one stream's share of a level that is for so many."""
        asked = self.false_alarm
        if asked.every:
            share: dict[str, object] = {"every": f"{seconds(asked.every) * count:.0f}s"}
        elif asked.pfa:
            share = {"pfa": max(asked.pfa / count, 1e-15)}
        else:
            share = {"arl0": min((asked.arl0 or DEFAULT_ARL0) * count, LARGEST_ARL0)}
        return self.model_copy(update={"false_alarm": asked.model_copy(update=share)})

    @property
    def tracked(self) -> bool:
        return self.adapt and learn.suits(self)

    @property
    def longest_warmup(self) -> int:
        return self.warmup or (PEERS_WARMUP if self.peers else WARMUP)

    @property
    def capacity(self) -> int:
        usual = TAIL if self.tracked else ADAPTING_HISTORY if self.adapt else FIXED_HISTORY
        return self.history or usual


def parse_settings(fields: Any) -> Settings:
    try:
        found = Settings.model_validate(fields)
    except ValidationError as error:
        raise CalibrationError(explain(error)) from error
    if len([each for each in found.targets or () if each.sample is None]) > MAX_TARGETS:
        raise CalibrationError(f"targets: give at most {MAX_TARGETS}.")
    if found.pool:
        raise CalibrationError("pool: unknown field; check its spelling or remove it")
    return found


def self_calibrating(fields: dict[str, Any]) -> Settings:
    """Settings over the defaults of a stream that calibrates itself."""
    return parse_settings({"adapt": True, "spike": "targets" not in fields} | fields)


def for_group(settings: Settings) -> Settings:
    usual = Settings()
    if given := [
        name for name in _FOR_ONE_STREAM if getattr(settings, name) != getattr(usual, name)
    ]:
        raise CalibrationError(
            f"{given[0]} is for a single stream: a group sets its own lanes. Remove it, or give labels "
            "to teach the group an incident."
        )
    return settings.model_copy(update={"history": settings.history or GROUP_HISTORY})
