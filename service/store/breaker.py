"""What a sink has asked of all its senders: to wait, or to stop.

A rate limit or a 410 is the endpoint's and not one message's, so every request of every worker passes
one breaker in Redis. The cost is two more calls for each request, and that after a lull the first
request goes alone.
"""

import asyncio
import contextlib
import hashlib
import time
from dataclasses import dataclass
from typing import NamedTuple

from service.errors import UnavailableError
from service.store import keys
from service.store.connection import Connection, Script

_STEP = Script("sink_breaker", "allow-oom")
# Long enough for a refusal to come back, and short enough that a slow sink delays alarms little.
_ALONE_SECONDS = 1.0
_POLL_SECONDS = 0.025


class SinkState(NamedTuple):
    stopped: bool = False
    paused_until: float | None = None
    error: str | None = None
    error_at: float | None = None

    @property
    def shut(self) -> bool:
        return self.stopped or self.paused_until is not None


@dataclass(frozen=True)
class Breaker:
    connection: Connection
    sink: str
    url: str

    async def enter(self) -> SinkState:
        """Wait until a request may go, or the breaker is known to be shut.

        A breaker that cannot be reached is open, so that one part of a cluster holds up no other.
        """
        with contextlib.suppress(UnavailableError):
            while True:
                admitted, *fields = await self._step("enter")
                if admitted:
                    break
                if (state := _state(*fields)).shut:
                    return state
                await asyncio.sleep(_POLL_SECONDS)
        return SinkState()

    async def taken(self) -> None:
        with contextlib.suppress(UnavailableError):
            await self._step("taken")

    async def refused(self, reason: str, pause_seconds: float = 0.0, stop: bool = False) -> None:
        with contextlib.suppress(UnavailableError):
            await self._step("gone" if stop else "refused", reason, pause_seconds)

    async def end_stop(self) -> None:
        await self.connection.command("HDEL", keys.sink_state(self.sink), "stopped")

    async def state(self) -> SinkState:
        names = ("url", "stopped", "paused_until", "error", "error_at")
        url, *fields = await self.connection.command("HMGET", keys.sink_state(self.sink), *names)
        return _state(*fields) if url == self._digest else SinkState()

    @property
    def _digest(self) -> bytes:
        """Stands for the URL, which may be a secret."""
        return hashlib.sha256(self.url.encode()).hexdigest()[:16].encode()

    async def _step(self, step: str, reason: str = "", pause: float = 0.0) -> list[bytes | None]:
        arguments = (step, self._digest, time.time(), _ALONE_SECONDS, reason, pause)
        return list(await self.connection.run(_STEP, [keys.sink_state(self.sink)], *arguments))


def _state(*fields: bytes | None) -> SinkState:
    stopped, paused_until, error, error_at = fields
    return SinkState(
        bool(stopped),
        float(paused_until) if paused_until and float(paused_until) > time.time() else None,
        error.decode() if error else None,
        float(error_at) if error_at else None,
    )
