"""The annotations, of which every worker keeps a copy, so that raising an alarm reads nothing.

Notes and the service's record are two lists with a bound each, so neither pushes out the other.
"""

import asyncio
import logging
import os
import time
from collections import deque
from collections.abc import Iterable, Mapping

from pydantic import TypeAdapter

from service.errors import UnavailableError
from service.lifecycle.annotations import Annotation, Index, Kind
from service.observations import title
from service.pacing import paced
from service.store import batch, keys
from service.store.connection import Connection, Script

log = logging.getLogger(__name__)

MOST = {"notes": 5000, "record": 20_000}
_ADD = Script("annotate", "allow-oom")
_ANNOTATION = TypeAdapter(Annotation)
_STRETCH = 500


class Annotations:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._reading = connection, asyncio.Lock()
        self.index = Index()
        # Each list in the order of arrival, and the entry and the number of its last.
        self.lists = {name: deque[Annotation]() for name in MOST}
        self._last: dict[str, list[bytes]] = {name: [] for name in MOST}

    async def add(self, annotation: Annotation) -> None:
        name = "notes" if annotation.kind == "note" else "record"
        entry = _ANNOTATION.dump_json(annotation, exclude_defaults=True)
        await self._connection.run(_ADD, [keys.annotations(name)], entry, MOST[name])
        await self.refresh()

    async def record(
        self,
        kind: Kind,
        text: str,
        streams: Iterable[str] = (),
        by: str | None = None,
        comment: str | None = None,
        labels: Mapping[str, str] | None = None,
        selector: str = "",
    ) -> None:
        """Say what has just been done. That stands even if Redis has since gone, so this does not fail."""
        now, names = round(time.time(), 6), tuple(map(title, streams))
        about = names, dict(labels or {}), selector
        try:
            await self.add(
                Annotation(os.urandom(6).hex(), kind, text, now, now, *about, by, comment)
            )
        except UnavailableError as error:
            log.warning("The record may lack %r, by %r (%r). %s", text, by, comment, error)

    async def refresh(self) -> None:
        """Read what was added since the last time."""
        async with self._reading:
            behind = list(MOST)
            while behind:
                replies = await batch.run(self._connection, list(map(self._from_last, behind)))
                pairs = zip(behind, replies, strict=True)
                behind = [name for name, reply in pairs if await self._take(name, reply)]

    def _from_last(self, name: str) -> batch.Command:
        span = self._last[name][1] if self._last[name] else 0, "+inf", "BYSCORE"
        return 0, "ZRANGE", keys.annotations(name), *span, "LIMIT", 0, _STRETCH, "WITHSCORES"

    async def _take(self, name: str, reply: list[bytes]) -> bool:
        """Copy a stretch of entries, each followed by its number. Returns whether there may be more."""
        kept, last = self.lists[name], self._last[name]
        if reply[: len(last)] != last:  # the copy is far behind, or Redis has lost entries
            while kept:
                self.index.remove(kept.popleft())
            self._last[name] = []
            return True
        async for place in paced(range(len(last), len(reply), 2)):
            kept.append(_ANNOTATION.validate_json(reply[place]))
            self.index.add(kept[-1])
            self._last[name] = reply[place : place + 2]
            if len(kept) > MOST[name]:
                self.index.remove(kept.popleft())
        return len(reply) == 2 * _STRETCH
