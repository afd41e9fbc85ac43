"""Keeping the plot around each alarm, before its stream's history has moved on."""

import asyncio
from dataclasses import dataclass

from calibration import online
from calibration.online import Json
from service.errors import NotFoundError
from service.jobs.pool import Pool
from service.store.connection import Connection
from service.store.queues import Queue
from service.store.reader import Raw, Reader
from service.store.surroundings import Surroundings

# Of a flood of alarms in one stream, only the latest are plotted.
_LATEST = 20


@dataclass(frozen=True)
class Plotting:
    connection: Connection
    pool: Pool

    @property
    def queue(self) -> Queue:
        return Queue(self.connection, "plot")

    async def plot(self, name: str) -> None:
        """A stream leaves the queue first, so that an event which comes meanwhile puts it back."""
        await self.queue.remove(name)
        reader, store = Reader(self.connection), Surroundings(self.connection)
        try:
            alarms, _ = await reader.alarms_of(name, _LATEST, None, newest=True)
            raw = await reader.raw(name, history=True)
        except NotFoundError:
            return
        kept = await asyncio.gather(*(store.of(name, online.number(each)) for each in alarms))
        unfinished = [
            (alarm, plot)
            for alarm, plot in zip(alarms, kept, strict=True)
            if not (
                plot and plot["index"][-1] >= (alarm["resolution"] or {"index": 1 << 62})["index"]
            )
        ]
        for number, plot in await self.pool.run(_plotted, raw, unfinished):
            await store.keep(name, number, plot)


def _plotted(raw: Raw, alarms: list[tuple[Json, Json | None]]) -> list[tuple[int, Json]]:
    detector = raw.decoded()
    plots = ((online.number(alarm), detector.surroundings(alarm, kept)) for alarm, kept in alarms)
    return [(number, plot) for number, plot in plots if plot and plot["index"]]
