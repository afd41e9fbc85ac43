"""What a route takes from a request: its worker, its stream's name, and its body within limits."""

import asyncio
from collections.abc import Callable
from typing import Annotated, TypeVar
from urllib.parse import unquote

from fastapi import Depends, Path, Request
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from calibration.terms.spec import explain
from service.errors import BadInputError, UnavailableError, UnsupportedError
from service.intake import documents, limits
from service.jobs.worker import Worker
from service.observations import group_key, stream_name

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

# Large bodies are read off the event loop, and together may hold only so much of a worker's memory.
_SMALL = 128 * 1024
_LARGE_TOTAL = 256 * limits.MIB


class Budget:
    """The bytes of large bodies that a worker holds. The middleware returns a request's share at its end."""

    def __init__(self) -> None:
        self.used = 0
        self.parsing = asyncio.Semaphore(1)

    def take(self, request: Request, size: int) -> None:
        if self.used + size > _LARGE_TOTAL:
            raise UnavailableError(
                "Too many large requests are under way. Send this again shortly."
            )
        self.used += size
        request.scope["budget"] = request.scope.get("budget", 0) + size


def name_in(segment: str) -> str:
    """The stream that a path names. Routes see paths undecoded, so a name may hold a slash."""
    try:
        return stream_name(unquote(segment, errors="strict"))
    except UnicodeDecodeError as error:
        raise BadInputError(
            "The stream's name is not UTF-8. Percent-encode it as UTF-8."
        ) from error


async def _name(stream: Annotated[str, Path(examples=["api.latency"])]) -> str:
    return name_in(stream)


async def _group(group: Annotated[str, Path(examples=["pump"])]) -> str:
    return group_key(name_in(group))


async def _worker(request: Request) -> Worker:
    worker: Worker = request.scope["worker"]
    return worker


Name = Annotated[str, Depends(_name)]
GroupName = Annotated[str, Depends(_group)]
TheWorker = Annotated[Worker, Depends(_worker)]


def header(request: Request, name: bytes) -> str:
    found: bytes = request.scope["by_name"].get(name, b"")
    return found.decode("latin-1")


async def raw_body(request: Request, limit: int) -> bytes:
    declared = header(request, b"content-length")
    limits.within(int(declared) if declared.isdigit() else 0, limit, "bytes")
    message = await request.receive()
    parts, size = [message.get("body", b"")], 0
    while message.get("more_body"):
        message = await request.receive()
        parts.append(chunk := message.get("body", b""))
        size += len(chunk)
        limits.within(size + len(parts[0]), limit, "bytes")
        if size > _SMALL:
            request.scope["large"].take(request, len(chunk))
    if message["type"] == "http.disconnect":
        raise BadInputError("The body was cut short.") from ClientDisconnect()
    return b"".join(parts)


async def inflated(request: Request, limit: int) -> bytes:
    """The body, decompressed."""
    data, encoding = await raw_body(request, limit), header(request, b"content-encoding").lower()
    if encoding or data[:2] == b"\x1f\x8b":
        async with request.scope["large"].parsing:
            data = await asyncio.to_thread(limits.inflate, data, encoding, limit)
            request.scope["large"].take(request, len(data))
    return data


async def body(request: Request, limit: int) -> bytes:
    """A JSON or CSV body, decompressed."""
    data = await inflated(request, limit)
    if not documents.is_json(data):
        kind = header(request, b"content-type")
        if not data.strip():
            raise BadInputError("The body is empty. Send JSON or CSV.")
        if kind.startswith("multipart/"):
            raise UnsupportedError(
                "Send the file itself as the body: with curl, --data-binary @FILE."
            )
        if "json" in kind or (
            "x-www-form-urlencoded" in kind and not (b"\n" in data or b"\r" in data)
        ):
            raise BadInputError(
                "The body is neither a JSON object nor lines of CSV. For CSV, use Content-Type: "
                "text/csv and, with curl, --data-binary @FILE (-d removes the line breaks)."
            )
    return data


async def document(request: Request, shape: type[M], limit: int = _SMALL) -> M:
    """A JSON body of this shape."""
    try:
        data = await raw_body(request, limit)
        return await parsed(
            request, lambda text: shape.model_validate(documents.parse(text, limit)), data
        )
    except ValidationError as error:
        raise BadInputError(explain(error)) from error


async def parsed(request: Request, read: Callable[[bytes], T], data: bytes, size: int = 0) -> T:
    """What `read` makes of a body, which comes to `size` bytes if it is still compressed."""
    if (size or len(data)) <= _SMALL:
        return read(data)
    async with request.scope["large"].parsing:
        return await asyncio.to_thread(read, data)
