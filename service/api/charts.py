"""What the routes for a stream's and a group's history give."""

import asyncio
from typing import Annotated

from fastapi import Query

from calibration import online
from calibration.online import Detector, Json
from service.api import annotations
from service.errors import NotFoundError
from service.jobs.worker import Worker
from service.store.surroundings import Surroundings

Around = Annotated[
    str | None,
    Query(
        description="An alarm's id. Its surroundings are given in detail, however old it is.",
        max_length=64,
    ),
]


async def plotted(worker: Worker, name: str, members: list[str], identity: str | None) -> Json:
    stored, alarm, kept = await worker.reader.whole(name, history=True), None, None
    if identity:
        owner, alarm = await worker.reader.alarm(identity)
        if owner != name:
            raise NotFoundError(f"The alarm {identity!r} is another stream's.")
        kept = await Surroundings(worker.connection).of(name, online.number(alarm))
    profile = stored.stream.profile
    return await asyncio.to_thread(_plot, stored, members, alarm, kept) | {
        "maintenance": [each.described() for each in worker.writer.windows.schedule.of(profile)],
        "annotations": annotations.plotted(worker, profile),
    }


def _plot(stored: Detector, members: list[str], alarm: Json | None, kept: Json | None) -> Json:
    profile, history, plot = stored.stream.profile, stored.history, stored.plot()
    names = members or online.charted(profile, history, alarm)
    plot["members"] = stored.plot_members(names) if profile.is_group else {}
    if kept and kept["index"][0] < max(history.start, profile.marks.seeded_to):
        return online.merged(plot, kept)
    return plot
