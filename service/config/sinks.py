"""Where events go."""

import hashlib
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from pydantic import (
    Field,
    model_validator,
)

from calibration.terms.spec import Strict
from service.config.fields import Headers, HttpUrl, Secret, from_environment
from service.observations import title


class Sink(Strict):
    """Somewhere that events go. Its name is its identity: its backlog follows that, not its URL."""

    type: Literal["webhook", "alertmanager", "slack"] = "webhook"
    url: HttpUrl = Field(repr=False)
    name: str = Field(pattern=r"^[\w.-]{1,64}$")
    secret: Secret | None = Field(None, repr=False)
    streams: list[str] = ["*"]
    ca_file: Path | None = None
    headers: Headers = Field({}, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _filled_in(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = from_environment(given, "url", "secret")
        if isinstance(given.get("streams"), str):
            given["streams"] = [given["streams"]]
        digest = hashlib.sha256(str(given.get("url")).encode()).hexdigest()[:8]
        return {"name": f"{given.get('type', 'webhook')}-{digest}"} | given

    def takes(self, stream: str) -> bool:
        return any(fnmatchcase(title(stream), pattern) for pattern in self.streams)
