"""HTTP headers for requests to neighbours: an operator's own, and a neighbour's Retry-After."""

import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime

_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_VALUE = re.compile(r"[\t -~]*")
_FRAMING = ("connection", "content-length", "transfer-encoding")


def checked(headers: Mapping[str, str]) -> dict[str, str]:
    """The headers with their names in lower case, or a ValueError.

    No message repeats a value, or a malformed name, which may be a value in the wrong place.
    """
    for name, value in headers.items():
        if not _NAME.fullmatch(name):
            raise ValueError(
                "a header's name must be letters, digits and dashes, like X-Scope-OrgID"
            )
        if name.lower() in _FRAMING:
            raise ValueError(f"{name} is set for each request; remove it")
        if not _VALUE.fullmatch(value):
            raise ValueError(f"the value of {name} must be printable ASCII on one line")
    return {name.lower(): value.strip() for name, value in headers.items()}


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that an answer asks its client to wait, or 0."""
    text = headers.get("retry-after", "")
    try:
        if text.replace(".", "", 1).isdigit():
            return float(text)
        return max(parsedate_to_datetime(text).timestamp() - time.time(), 0.0)
    except (ValueError, OverflowError):
        return 0.0
