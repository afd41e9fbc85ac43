"""An alarm's fields, for the API's description and for checking an import."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from calibration.online.state.alarms import Reason


class _Shape(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class ResolutionShape(_Shape):
    model_config = ConfigDict(title="Resolution")

    reason: Reason
    index: int
    timestamp: str
    resolved_at: str = Field(description="By the service's clock.")
    baseline: float | None = Field(None, description="With new_baseline: the new level.")


class SuspectShape(_Shape):
    model_config = ConfigDict(title="Suspect")

    stream: str
    value: float
    baseline: float
    size: float
    count: float | None = None
    out_of: float | None = None


class QuoteShape(_Shape):
    model_config = ConfigDict(title="QuotedAnnotation")

    id: str
    kind: str
    text: str
    timestamp: str
    by: str | None
    comment: str | None


class AlarmShape(_Shape):
    model_config = ConfigDict(title="Alarm")

    id: str = Field(pattern=r"^\w{1,32}-[0-9]{1,15}$")
    stream: str
    target: str
    rule: str
    index: int = Field(description="Counts the stream's accepted observations from 0.")
    timestamp: str
    value: float | None
    statistic: float
    threshold: float
    change_index: int = Field(description="Where the change is estimated to have begun.")
    change_timestamp: str
    size: float | None = Field(description="The mean distance from the baseline since then.")
    baseline: float | None
    count: float | None = Field(
        None, description="For a ratio, with `out_of`: the sums since the onset."
    )
    out_of: float | None = None
    rarity: float | None = Field(
        None,
        description="In how many observations an unchanged stream gives as much once; the highest so far.",
    )
    severity: Literal["warning", "critical"] = "warning"
    critical_at: str | None = Field(
        None,
        description="When it became critical. Given only with the setting `critical`, or for bounds.",
    )
    latest: float | None = Field(None, description="The latest value of its incident.")
    peak: float | None = Field(None, description="The value that was furthest from the baseline.")
    lasting: bool = Field(
        False, description="Whether the change has lasted, or was only brief so far."
    )
    held: bool = Field(False, description="A shared level holds it back, so no sink is told of it.")
    summary: str
    labels: dict[str, str]
    raised_at: str = Field(description="By the service's clock.")
    resolution: ResolutionShape | None
    group: str | None = Field(
        None, description="Given only for a group, whose name is in `stream` too."
    )
    members: list[SuspectShape] = Field([], description="A group's suspects, strongest first.")
    verdict: Literal["true", "false"] | None = Field(
        None, description="Given once a user has said."
    )
    annotations: list[QuoteShape] = Field(
        [], description="The stream's, from shortly before the onset until the alarm."
    )
    url: str | None = Field(None, description="The stream's page, with this alarm marked.")
