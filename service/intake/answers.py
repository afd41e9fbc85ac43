"""What an answer of Prometheus's API means, whichever client fetched it.

A status, headers and a body go in. Out come the data, or an error whose type says what to do.
"""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

import numpy as np
from msgspec import DecodeError, Raw, Struct, json

from service.errors import BadInputError, SetupError, TooLargeError, UnavailableError
from service.headers import retry_after
from service.observations import Floats

_PASSING = (408, 500, 502, 503, 504)
_TOO_MUCH = re.compile("too many|exceed")
# Remarks on the query itself, which say nothing of missing data.
_REMARKS = ("PromQL info", "PromQL warning")


class Reply(NamedTuple):
    """An HTTP answer. Its headers are looked up in lower case."""

    status: int
    headers: Mapping[str, str]
    body: bytes


class Samples(NamedTuple):
    labels: dict[str, str]
    times: Floats
    values: Floats


class BusyError(UnavailableError):
    """The same query is worth sending again, `after` so many seconds if the server says (or else 0)."""

    def __init__(self, message: str, after: float = 0.0) -> None:
        super().__init__(message)
        self.after = after


class RateLimitedError(BusyError):
    """The server works, and wants fewer queries. Smaller ones would only be more."""


class PartialError(UnavailableError):
    """The server answered without some of its data."""


class SlowError(TooLargeError):
    """The query ran out of time."""


class DeniedError(SetupError):
    """The credentials are missing or wrong."""


class NotPrometheusError(SetupError):
    """Something else answers at this address."""


class _Envelope(Struct, rename="camel"):
    status: str
    data: Raw = Raw(b"null")
    error: str = ""
    error_type: str = ""
    warnings: list[str] | None = None
    is_partial: bool = False  # VictoriaMetrics


class _Series(Struct, gc=False):
    metric: dict[str, str] = {}
    values: Raw = Raw(b"[]")
    value: Raw = Raw(b"[]")


class _Result(Struct):
    result: list[_Series]


def data(reply: Reply, shape: Any) -> Any:
    """The data of a whole and successful answer, in this shape.

    Besides this module's errors, it raises TooLargeError if a smaller query might succeed, and
    BadInputError if the query is at fault.
    """
    status, wait = reply.status, retry_after(reply.headers)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise DeniedError(f"Prometheus refused the request ({status}).")
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        raise RateLimitedError("Prometheus limits the rate of queries (429).", wait)
    try:
        answer = json.decode(reply.body, type=_Envelope)
        if answer.status == "success" and status < 300:
            _check_whole(answer)
            return json.decode(answer.data, type=shape)
    except (DecodeError, UnicodeDecodeError, RecursionError):
        answer = _Envelope("")
    refusal = f"Prometheus refused the query: {answer.error[:400] or status}."
    too_much = _TOO_MUCH.search(answer.error) and status not in (502, 503, 504)
    if answer.error_type == "timeout":
        raise SlowError(refusal)
    if too_much or status == 413:
        raise TooLargeError(refusal)
    if status in _PASSING:
        cause = f": {answer.error[:400]}" if answer.error else ""
        raise BusyError(f"Prometheus answered {status}{cause}.", wait)
    if not answer.error:
        raise NotPrometheusError(f"The server answered {status}, but not as Prometheus's API does.")
    raise BadInputError(refusal)


def series(reply: Reply) -> list[Samples]:
    """The series in the answer to an instant or a range query. It raises as `data` does."""
    found: _Result = data(reply, _Result)
    return [_samples(each) for each in found.result]


def _check_whole(answer: _Envelope) -> None:
    warnings = [each for each in answer.warnings or () if not each.startswith(_REMARKS)]
    if warnings or answer.is_partial:
        cause = f": {warnings[0][:400]!r}" if warnings else ""
        raise PartialError(f"Prometheus gave a partial answer{cause}.")


def _samples(each: _Series) -> Samples:
    """Weeks of samples are read as text, without making an object of each."""
    text = b"".join((each.values, each.value)).translate(None, b'[]" \t\r\n')
    try:
        pairs = np.fromstring(text, sep=",").reshape(-1, 2) if text else np.empty((0, 2))
    except ValueError:
        raise NotPrometheusError("The server's samples are not pairs of numbers.") from None
    return Samples(each.metric, pairs[:, 0], pairs[:, 1])
