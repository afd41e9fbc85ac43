"""How far each query has got, and which worker is at it.

A lease only saves work. If two workers do take the same step, as after a pause, a stream counts its
timestamp once, and only the lease's holder moves the record on.
"""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any, Literal

from msgspec import Struct, convert, json

from service.errors import UnavailableError
from service.store import keys
from service.store.connection import Connection, Script

_STEP = Script("query", "allow-oom")
_LEASE_SECONDS = 10.0
# The record of a query that is no longer configured.
_KEPT_SECONDS = 400 * 86400

Task = Literal["poll", "teach"]
Code = Literal[
    "unreachable",
    "denied",
    "not_prometheus",
    "bad_query",
    "busy",
    "slow",
    "partial",
    "oversized",
    "empty",
    "bad_series",
    "not_taken",
    "superseded",
]


class Problem(Struct, frozen=True):
    code: Code
    message: str


class Progress(Struct, frozen=True):
    """A step is known by its number: its Unix time over its length."""

    fingerprint: str = ""
    outdated: bool = False  # streams of an earlier expression are still to be deleted
    taught: bool = False
    step: int | None = None  # the last that was taken
    present: tuple[str, ...] = ()  # the streams and groups that it had
    series: int = 0
    skipped: int = 0  # steps that the source could not evaluate
    seconds: float | None = None  # that the source took for the last answer
    retry_at: float = 0.0
    problem: Problem | None = None
    past_problem: Problem | None = None


class LeaseLostError(UnavailableError):
    """Another worker has taken the query over."""


@dataclass(frozen=True)
class Record:
    """One loop's way to a query's record."""

    connection: Connection
    name: str
    fingerprint: str
    holder: str = field(default_factory=lambda: os.urandom(8).hex())

    async def read(self) -> tuple[Progress, bool]:
        """Also whether this loop was the last to poll."""
        reply = await self.connection.command("HGETALL", keys.query(self.name))
        return _progress(reply), reply.get(b"poll:holder") == self.holder.encode()

    async def begin(self) -> None:
        """Make the record this expression's. All that was of another is forgotten."""
        await self._step("begin", "poll", dict.fromkeys(Progress.__struct_fields__))

    async def save(self, task: Task, **fields: Any) -> None:
        if not (await self._step("save", task, fields))[0]:
            raise LeaseLostError(f"Another worker has taken over query {self.name}.")

    @contextlib.asynccontextmanager
    async def holding(self, task: Task) -> AsyncIterator[Progress | None]:
        """The query's progress, while no other worker does this task; or None if one does."""
        allowed, fields = await self._step("take", task, {})
        if not allowed:
            yield None
            return

        async def renew() -> None:
            while True:
                await asyncio.sleep(_LEASE_SECONDS / 4)
                with contextlib.suppress(UnavailableError):
                    await self._step("take", task, {})

        renewing = asyncio.create_task(renew())
        try:
            yield _progress(dict(zip(fields[::2], fields[1::2], strict=True)))
        finally:
            renewing.cancel()
            with contextlib.suppress(UnavailableError):
                await self._step("release", task, {})

    async def _step(self, step: str, task: Task, fields: dict[str, Any]) -> Any:
        pairs = [part for name, value in fields.items() for part in (name, json.encode(value))]
        lease = (task, self.holder, int(1000 * _LEASE_SECONDS), _KEPT_SECONDS)
        return await self.connection.run(
            _STEP, [keys.query(self.name)], step, self.fingerprint, *lease, *pairs
        )


def _progress(fields: dict[bytes, bytes]) -> Progress:
    known = {
        name.decode(): value.decode() if name == b"fingerprint" else json.decode(value)
        for name, value in fields.items()
        if b":" not in name
    }
    return convert(known, Progress)
