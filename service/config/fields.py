"""The kinds of value that the configuration holds, each with its check."""

import base64
import os
import re
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    Field,
)

from calibration.terms.quantities import seconds
from service import headers


def url(schemes: tuple[str, ...]) -> AfterValidator:
    def check(url: str) -> str:  # a URL may hold a secret, so no message repeats it
        try:
            parts = urlsplit(url)
            valid = (
                parts.scheme in schemes
                and (parts.port or 1)
                and (parts.hostname or parts.scheme == "unix")
            )
        except ValueError:
            valid = False
        if not valid or not url.isprintable() or " " in url:
            raise ValueError(f"must be a URL that starts with {':// or '.join(schemes)}://")
        return url

    return AfterValidator(check)


def _signing_secret(secret: str) -> str:
    key = secret.removeprefix("whsec_")
    try:
        if base64.b64decode(key + "=" * (-len(key) % 4), validate=True):
            return secret
    except ValueError:
        pass
    raise ValueError(
        "must be whsec_ and then base64; make one with: echo whsec_$(openssl rand -base64 32)"
    )


def checked_pattern(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"is not a regular expression ({error})") from error
    return pattern


def from_environment(given: dict[str, Any], *fields: str) -> dict[str, Any]:
    """With each of these fields read from the variable that its `_env` names, if there is one."""
    given = dict(given)
    for field in fields:
        if (variable := given.pop(f"{field}_env", None)) is not None:
            if not os.environ.get(str(variable)):
                raise ValueError(f"{field}_env names a variable that is not set")
            given[field] = os.environ[str(variable)].strip()
    return given


def checked_step(step: str) -> str:
    length = 1000 * seconds(step)
    if length < 100 or abs(length - round(length)) > 1e-6:
        raise ValueError("must be whole milliseconds, and at least 100ms")
    return step


HttpUrl = Annotated[str, url(("http", "https"))]
Secret = Annotated[str, AfterValidator(_signing_secret)]
Headers = Annotated[dict[str, str], AfterValidator(headers.checked)]
Token = Annotated[str, Field(pattern=r"^[!-~]+$")]
