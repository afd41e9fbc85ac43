"""Sending one request to a sink, and the one decision of whether to try it again."""

import asyncio
import contextlib
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

import httpx

from calibration.online import Json
from service.config import Sink
from service.errors import SetupError
from service.headers import retry_after

# The most that Standard Webhooks advises. A receiver that is cut off gets the event again.
DEADLINE_SECONDS = 30.0
_LONGEST_WAIT = 3600.0
_LONGEST_REPLY, _REPLY_SECONDS = 65536, 1.0
# Client errors that any message would get: of credentials, the address, or the sink's condition.
_SINKS_OWN = frozenset({401, 402, 403, 404, 405, 407, 408, 410, 421, 423, 425, 426, 429})
TLS_FAILED = "TLS failed"


class Request(NamedTuple):
    url: str
    body: bytes
    headers: dict[str, str]


class Reminder(NamedTuple):
    """How a sink that forgets open alarms is told of them again, and how often."""

    request: Callable[[Sink, list[Json], float], Request]  # for alarms, at a time
    seconds: float


@dataclass(frozen=True)
class Kind:
    """How a type of sink differs from the others."""

    request: Callable[[Sink, list[Json], float], Request]  # for events, at a time
    streams_at_once: int = 16
    pause_seconds: float = 0.0
    reminder: Reminder | None = None
    # A chat gets many streams' events in a message of up to this size. Other sinks get one a request.
    chat_bytes: int = 0


@dataclass(frozen=True)
class Refusal:
    """Why a sink did not take a request. `reason` never holds the URL, which may be a secret."""

    reason: str
    status: int | None = None
    retry_after: float = 0.0

    @property
    def of_message(self) -> bool:
        """Whether the sink objects to this message, and may well take others."""
        return 400 <= (self.status or 0) < 500 and self.status not in _SINKS_OWN

    @property
    def pauses(self) -> bool:
        limited = self.status == HTTPStatus.TOO_MANY_REQUESTS
        return limited or (self.retry_after > 0 and not self.of_message)

    @property
    def stops(self) -> bool:
        return self.status == HTTPStatus.GONE


def trust(sink: Sink) -> ssl.SSLContext | bool:
    """The authorities that may vouch for a sink: those in its `ca_file`, or else the usual ones."""
    if sink.ca_file is None:
        return True
    try:
        return ssl.create_default_context(cafile=sink.ca_file.expanduser())
    except OSError as error:
        cause = "It holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise SetupError(
            f"The ca_file of sink {sink.name}, {sink.ca_file}, cannot be used. {cause}. Give a PEM "
            "file of the authority that signed the sink's certificate."
        ) from error


async def tls_trouble(client: httpx.AsyncClient, url: str) -> str | None:
    """Why TLS fails with a sink's host, if it does. Nothing is sent to the sink's own path."""
    try:
        root = httpx.URL(url).copy_with(raw_path=b"/", userinfo=b"")
        await client.head(root, timeout=DEADLINE_SECONDS)
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        if (reason := _reason(error)).startswith(TLS_FAILED):
            return reason
    return None


async def send(client: httpx.AsyncClient, sink: Sink, request: Request) -> Refusal | None:
    headers = {"content-type": "application/json", "user-agent": "tocsin"}
    headers |= sink.headers | request.headers
    try:
        async with (
            asyncio.timeout(DEADLINE_SECONDS) as deadline,
            client.stream("POST", request.url, content=request.body, headers=headers) as response,
        ):
            deadline.reschedule(None)
            await _drain(response)
    except TimeoutError:
        return Refusal(f"no answer within {DEADLINE_SECONDS:g} seconds")
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        return Refusal(_reason(error))
    if response.is_success:
        return None
    wait = min(retry_after(response.headers), _LONGEST_WAIT)
    return Refusal(f"HTTP {response.status_code}", response.status_code, wait)


async def _drain(response: httpx.Response) -> None:
    """Read a short body so that the connection can be used again. The status stands if this fails."""
    with contextlib.suppress(TimeoutError, httpx.HTTPError, ValueError):
        if int(response.headers.get("content-length", _LONGEST_REPLY)) < _LONGEST_REPLY:
            async with asyncio.timeout(_REPLY_SECONDS):
                async for _ in response.aiter_raw():
                    pass


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            problem = cause.verify_message.partition(",")[0]  # the rest names the host
            return f"{TLS_FAILED}: {problem}; correct the certificate, or set the sink's ca_file"
        if type(cause) is ssl.SSLError:
            return f"{TLS_FAILED}: {cause.reason}; check that the sink's port serves https"
        cause = cause.__cause__ or cause.__context__
    return type(error).__name__
