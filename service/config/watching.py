"""What is watched: sources and their queries, and the patterns for streams and groups."""

import hashlib
import json
import re
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from calibration import CalibrationError
from calibration.online import Settings, for_group, self_calibrating
from calibration.terms.quantities import seconds
from calibration.terms.spec import Duration, Strict
from service.config.fields import (
    Headers,
    HttpUrl,
    Token,
    checked_pattern,
    checked_step,
    from_environment,
)
from service.matching import Matcher, Selector

_SPACES = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)|\s+""")


class Source(Strict):
    """A Prometheus, or a server with its query API."""

    name: str = Field("prometheus", pattern=r"^[\w.-]{1,64}$")
    url: HttpUrl = Field(repr=False)
    token: Token | None = Field(None, repr=False)
    headers: Headers = Field({}, repr=False)
    timeout: Duration = "30s"

    @model_validator(mode="before")
    @classmethod
    def _filled_in(cls, given: Any) -> Any:
        return from_environment(given, "url", "token") if isinstance(given, dict) else given

    @property
    def all_headers(self) -> dict[str, str]:
        return ({"authorization": f"Bearer {self.token}"} if self.token else {}) | self.headers

    @property
    def timeout_seconds(self) -> float:
        return seconds(self.timeout)


class _Starts(Strict):
    """A table that starts streams. Any further field is one of their settings."""

    model_config = ConfigDict(extra="allow")

    @model_validator(mode="after")
    def _valid_settings(self) -> Self:
        try:
            found = self._settings(None)
        except CalibrationError as error:
            raise ValueError(str(error)) from error
        if found.pool and not found.adapt:
            raise ValueError("a shared level follows its streams by refits, so it needs adapt")
        return self

    def _settings(self, counter: bool | None) -> Settings:
        given = {"counter": counter} | (self.model_extra or {})
        level = given.get("false_alarm")
        if not (isinstance(level, dict) and isinstance(level.get("shared"), bool)):
            return self_calibrating(given)
        own = {name: value for name, value in level.items() if name != "shared"}
        pool = hashlib.sha256(self._identity().encode()).hexdigest()[:12] * level["shared"]
        return self_calibrating(given | {"false_alarm": own}).model_copy(update={"pool": pool})

    def _identity(self) -> str:
        """What tells its streams from others that share a level."""
        return self.model_dump_json(exclude=set(self.model_extra or ()))

    @cached_property
    def settings(self) -> dict[bool, Settings]:
        """The settings, by whether the stream looks like a counter."""
        return {counter: self._settings(counter or None) for counter in (False, True)}


class Query(_Starts):
    """PromQL that is evaluated at each step. Any further field is a setting of its streams."""

    name: str = Field(pattern=r"^[a-zA-Z_][\w:.-]{0,127}$")
    expr: str = Field(pattern=r"\S")
    out_of: str | None = Field(None, pattern=r"\S")
    across: Annotated[
        list[Annotated[str, Field(min_length=1)]],
        BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    ] = []
    step: Annotated[Duration, AfterValidator(checked_step)] = "1m"
    since: Duration = "28d"
    delay: Duration | None = None
    source: str | None = None

    def _settings(self, counter: bool | None) -> Settings:
        found = super()._settings(None)
        if found.order != "timestamp":
            raise ValueError("a query's timestamps make each step count once, so remove order")
        if found.peers and not self.across:
            raise ValueError('name the label that tells peers apart, such as across = "pod"')
        return for_group(found.model_copy(update={"peers": True})) if self.across else found

    def _identity(self) -> str:
        return self.name

    @cached_property
    def step_seconds(self) -> float:
        return round(seconds(self.step), 3)

    @property
    def past_steps(self) -> int:
        return int(seconds(self.since) / self.step_seconds)

    @property
    def delay_seconds(self) -> float:
        """How old a step must be, since scrapes that began before it may still be under way."""
        return seconds(self.delay) if self.delay else min(self.step_seconds, 15.0)

    @cached_property
    def fingerprint(self) -> str:
        """Stands for all that gives its values their meaning. Spaces outside quotes do not."""
        texts = [_SPACES.sub(r"\1", text or "") for text in (self.expr, self.out_of)]
        meaning = json.dumps([*texts, sorted(self.across), self.step_seconds])
        return hashlib.sha256(meaning.encode()).hexdigest()[:16]


class StreamPattern(_Starts):
    """What to do with data for an unknown stream. Any further field is one of its settings."""

    match: str = "*"
    labels: dict[str, Annotated[str, AfterValidator(checked_pattern)]] = {}
    # An empty one is no part of the identity of a level that is shared.
    selector: Selector = Field("", exclude_if=lambda given: not given)
    ignore: bool = False

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher.configured([self.match], self.labels, self.selector)

    def covers(self, name: str, labels: dict[str, str]) -> bool:
        return self.matcher.covers(name, labels)


class GroupPattern(StreamPattern):
    """Series that have the labels in `by` form a group for each set of their values."""

    by: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1, max_length=16)
    members_alarm: bool = False

    def _settings(self, counter: bool | None) -> Settings:
        return for_group(super()._settings(None))

    def covers(self, name: str, labels: dict[str, str]) -> bool:
        return all(label in labels for label in self.by) and super().covers(name, labels)
