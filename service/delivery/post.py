"""Sending one request to a sink, and the one decision of whether to try it again."""

import asyncio
import time
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import NamedTuple

import httpx

DEADLINE_SECONDS = 10.0
_LONGEST_WAIT = 3600.0
_GONE = 410
_LONGEST_REPLY = 65536


class Request(NamedTuple):
    url: str
    body: bytes
    headers: dict[str, str]


@dataclass(frozen=True)
class Refusal:
    """Why a sink did not take a request. `reason` never holds the URL, which may be a secret."""

    reason: str
    permanent: bool = False
    retry_after: float = 0.0


async def send(client: httpx.AsyncClient, request: Request) -> Refusal | None:
    headers = {"content-type": "application/json", "user-agent": "tocsin"} | request.headers
    try:
        async with (
            asyncio.timeout(DEADLINE_SECONDS),
            client.stream("POST", request.url, content=request.body, headers=headers) as response,
        ):
            if int(response.headers.get("content-length", _LONGEST_REPLY)) < _LONGEST_REPLY:
                async for _ in response.aiter_raw():  # so that the connection can be used again
                    pass
    except TimeoutError:
        return Refusal(f"no answer within {DEADLINE_SECONDS:g} seconds")
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        return Refusal(type(error).__name__)
    if response.is_success:
        return None
    wait = _seconds(response.headers.get("retry-after", "0"))
    return Refusal(f"HTTP {response.status_code}", response.status_code == _GONE, wait)


def _seconds(retry_after: str) -> float:
    try:
        if retry_after.isdigit():
            return min(float(retry_after), _LONGEST_WAIT)
        return min(parsedate_to_datetime(retry_after).timestamp() - time.time(), _LONGEST_WAIT)
    except (ValueError, OverflowError):
        return 0.0
