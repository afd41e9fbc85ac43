"""Where events go."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from calibration.online import Json
from calibration.terms.spec import Strict
from service.config.fields import Headers, HttpUrl, Secret, Token, checked_pattern, from_environment
from service.matching import Matcher, Selector

_PAGERDUTY = "https://events.pagerduty.com/v2/enqueue"


class Sink(Strict):
    """Somewhere that events go. Its name is its identity: its backlog follows that, not its URL."""

    type: Literal["webhook", "alertmanager", "pagerduty", "slack", "teams"] = "webhook"
    url: HttpUrl = Field(repr=False)
    name: str = Field(pattern=r"^[\w.-]{1,64}$")
    secret: Secret | None = Field(None, repr=False)
    key: Token | None = Field(None, repr=False)
    streams: list[str] = ["*"]
    labels: dict[str, Annotated[str, AfterValidator(checked_pattern)]] = {}
    selector: Selector = ""
    severity: Literal["warning", "critical"] = "warning"  # the least that it gets
    ca_file: Path | None = None
    headers: Headers = Field({}, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _filled_in(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = from_environment(given, "url", "secret", "key")
        if given.get("type") == "pagerduty":
            given.setdefault("url", _PAGERDUTY)
        if isinstance(given.get("streams"), str):
            given["streams"] = [given["streams"]]
        address = f"{given.get('url')}{given.get('key') or ''}"
        digest = hashlib.sha256(address.encode()).hexdigest()[:8]
        return {"name": f"{given.get('type', 'webhook')}-{digest}"} | given

    @model_validator(mode="after")
    def _keyed(self) -> Self:
        if self.type == "pagerduty" and not self.key:
            raise ValueError("give key_env, the variable that holds PagerDuty's integration key")
        if self.type != "pagerduty" and self.key:
            raise ValueError("only a pagerduty sink takes a key; others take headers")
        return self

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher.configured(self.streams, self.labels, self.selector)

    def takes(self, alarm: Json) -> bool:
        """Whether it is told of an alarm as that now stands."""
        urgent = self.severity == "warning" or alarm.get("severity") == "critical"
        return urgent and self.matcher.covers(alarm["stream"], alarm["labels"])
