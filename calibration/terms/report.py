"""What a calibration says about itself."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from calibration.formats.standing import Standing
from calibration.terms.spec import Rule


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Caution(_Part):
    """A warning. Programs may rely on the code; the message is for people."""

    code: str
    message: str


class StandardErrors(_Part):
    K: list[float]
    k0: float
    theta0: float
    J: float


class Column(_Part):
    feature: str
    increment: float = Field(description="What this feature adds to J, after those before it.")
    standard_error: float | None = None


class DictionaryReport(_Part):
    kind: str
    order: int
    clip: float | None = None
    knots: list[float] | None = None


class TargetReport(_Part):
    """One target. Its increment is theta0 (k0 + K . phi), and delays count observations."""

    name: str
    mode: Literal["M", "E"] | None = Field(
        None,
        description="The paper's mode. A statistic that is not the paper's increment has none.",
    )
    summary: str
    K: list[float]
    k0: float
    theta0: float
    J: float | None = None
    threshold: float = Field(description="In log units: h, log A or log B.")
    expected_delay: float | None = None
    expected_delay_seconds: float | None = None
    delay_bound: float | None = None
    shift: float | None = Field(None, description="A shift's size in the stream's units.")
    limits: tuple[float, float] | None = Field(
        None, description="Spike: the lowest and highest ordinary value, season aside."
    )
    solver: Literal["normal", "tilted"] | None = None
    dictionary: DictionaryReport
    columns: list[Column] = []
    standard_errors: StandardErrors | None = None
    kurtosis: float | None = Field(None, description="Excess kurtosis of the last feature.")
    advised_sample_size: int | None = Field(
        None, description="Values that fix that feature's variance to within 10%."
    )


class LevelReport(_Part):
    summary: str
    arl0: float = Field(gt=0, description="The promise: mean observations between false alarms.")
    every_seconds: float | None = None
    interval_seconds: float | None = Field(None, gt=0)
    pfa: float | None = None
    prior: float | None = None
    threshold: Literal["bound", "exact", "guaranteed"]
    confidence: float | None = None
    basis: Literal["model", "precedent"] = Field(
        description="Whether thresholds follow from the sample's law, or from what it has done."
    )
    standing: Standing = Field(
        description="Whether the level is a theorem, within what the sample shows, or beyond it."
    )
    grounds: str = Field(description="The same in a sentence.")
    run_length: float | None = Field(
        None, description="The mean run length, if the sample is the law."
    )


class ConditioningReport(_Part):
    summary: str
    location: float
    scale: float
    season_seconds: float | None = None
    season_observations: float | None = None
    autoregression: list[float] = []
    learnt: list[str] = Field([], description="What a tracked stream knows of its ordinary life.")
    not_yet_seen: list[str] = Field([], description="A whole day, or a whole week.")


class SampleReport(_Part):
    size: int
    skipped: dict[str, int]


class Report(_Part):
    rule: Rule
    false_alarm: LevelReport
    conditioning: ConditioningReport
    targets: list[TargetReport]
    sample: SampleReport
    warnings: list[Caution]

    def __str__(self) -> str:
        lines = [self.false_alarm.summary, self.false_alarm.grounds, self.conditioning.summary]
        lines += [f"{target.name}: {target.summary}" for target in self.targets]
        lines += [f"Warning ({caution.code}): {caution.message}" for caution in self.warnings]
        return "\n".join(lines)
