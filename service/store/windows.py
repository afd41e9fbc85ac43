"""The windows of maintenance, of which every worker keeps a copy."""

import time
from dataclasses import replace

from pydantic import TypeAdapter

from service.errors import BadInputError
from service.lifecycle.maintenance import Schedule, Window
from service.store import batch, keys
from service.store.connection import Connection
from service.store.queues import Queue

MOST = 1000
# A window is listed and drawn for at least this long after it has ended, or was made if that is later.
KEPT_SECONDS = 30 * 86400
_WINDOW, _VERSION = TypeAdapter(Window), "version"


class Windows:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._version = connection, b"unknown"
        self._silences = Queue(connection, "silence")
        self.schedule = Schedule([])

    @property
    def known(self) -> bool:
        return self._version != b"unknown"

    async def refresh(self) -> None:
        if await self._connection.command("HGET", keys.MAINTENANCE, _VERSION) != self._version:
            stored = await self._connection.command("HGETALL", keys.MAINTENANCE)
            self._version = stored.pop(_VERSION.encode(), None)
            self.schedule = Schedule(
                sorted(map(_WINDOW.validate_json, stored.values()), key=lambda w: w.start)
            )

    async def add(self, window: Window) -> None:
        await self.refresh()
        windows, oldest = self.schedule.windows, time.time() - KEPT_SECONDS
        over = sorted(
            (w for w in windows if w.end < time.time()), key=lambda w: max(w.end, w.created)
        )
        excess = len(windows) + 1 - MOST
        dropped = [w.id for i, w in enumerate(over) if i < excess or max(w.end, w.created) < oldest]
        if len(dropped) < excess:
            raise BadInputError(f"There are {MOST:,} windows that have not ended. Delete some.")
        await self._change(
            ("HSET", window.id, _WINDOW.dump_json(window)), *(("HDEL", each) for each in dropped)
        )

    async def find(self, identity: str) -> Window | None:
        await self.refresh()
        return next((each for each in self.schedule.windows if each.id == identity), None)

    async def end(self, window: Window) -> bool:
        """Cut a window short at this moment. False if it is over already.

        One that was never in force by the service's clock has no past, and is removed.
        """
        now = time.time()
        change: batch.Command
        if now <= window.start or window.end <= window.created:
            change = "HDEL", window.id
        elif now < window.end:
            change = "HSET", window.id, _WINDOW.dump_json(replace(window, end=now))
        else:
            return False
        # Before, in case this worker dies half way; and after, for those put off meanwhile.
        await self._silences.bring_forward(window.end, now + 1)
        await self._change(change)
        await self._silences.bring_forward(window.end, time.time())
        return True

    async def put_off_silence(self, name: str, end: float) -> None:
        """Leave a quiet stream alone until a window's end, or until that window is ended early."""
        await self._silences.put_off(name, end)
        await self.refresh()
        if all(window.end != end for window in self.schedule.windows):
            await self._silences.put_off(name, time.time())

    async def _change(self, *commands: batch.Command) -> None:
        whole = [
            (0, name, keys.MAINTENANCE, *rest)
            for name, *rest in (*commands, ("HINCRBY", _VERSION, 1))
        ]
        await batch.run(self._connection, whole, writing=True)
        await self.refresh()
