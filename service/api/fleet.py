"""The route that says what in a fleet needs attention."""

import math
import time
from itertools import product

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from calibration.online import Status
from service import views
from service.api import configuration, queries, schemas
from service.api.configuration import Configuration, TheReloader
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.api.queries import QueryStatus
from service.jobs.survey import LOOKED_AT
from service.pacing import paced
from service.store.reader import Summary

router = APIRouter(tags=["read"])

_NAMED = 100


class Fleet(BaseModel):
    streams: dict[Status, int]
    groups: dict[Status, int]
    open: list[schemas.StreamStatus] = Field(
        description="Up to 2,000 with an open alarm: the critical first, then the rarest."
    )
    problems: list[schemas.StreamStatus] = Field(description="Those not watched as was asked.")
    problem_count: int
    gone: list[schemas.StreamStatus]
    stale: list[schemas.StreamStatus] = Field(description="Those whose last value is long past.")
    stale_count: int
    noisiest: list[schemas.StreamStatus] = Field(
        description="By alarms beyond what the level allows."
    )
    looked_at: int = Field(
        description="How many the stale, the noisiest and the next two are from."
    )
    raised: int = Field(description="Alarms, true or false.")
    allowed: float = Field(description="False alarms that their levels allow in the same time.")
    maintenance: list[schemas.WindowShape] = Field(description="Windows that have not ended.")
    queries: list[QueryStatus] = Field(description="Those that have a problem.")
    configuration: Configuration


def _gravity(summary: Summary) -> tuple[bool, float]:
    """Rarities are compared as times. An alarm that has none, such as a silence, is no matter of chance."""
    profile = summary.stream.profile
    alarm = profile.open_alarms[0]
    rarity = (alarm.get("rarity") or math.inf) * (profile.fit.interval or 1)
    return alarm.get("severity") != "critical", -rarity


@router.get("/v1/fleet", response_model=Fleet)
async def get_fleet(worker: TheWorker, reloader: TheReloader) -> Response:
    """Open incidents, streams that are unwatched, the noisiest, and alarms against the level."""
    reader = worker.reader

    async def having(statuses: tuple[Status, ...], most: int) -> list[Summary]:
        kinds = product(statuses, (True, False))
        pages = [await reader.names(most, status=status, groups=groups) for status, groups in kinds]
        return await reader.summaries([name for names, _ in pages for name in names][:most])

    alarming = await having(("alarm", "silent"), LOOKED_AT)
    found = await worker.survey.reading(alarming)
    lists = {
        "open": sorted(
            (each for each in alarming if each.stream.profile.open_alarms), key=_gravity
        ),
        "problems": await reader.summaries((await reader.troubled(_NAMED, ""))[0]),
        "noisiest": found.noisiest,
        "stale": found.stale[:_NAMED],
        "gone": await having(("gone",), _NAMED),
    }
    shown = {
        name: [views.status(*each, worker.address) async for each in paced(own)]
        for name, own in lists.items()
    }
    windows = worker.writer.windows.schedule.windows
    return answer(
        {
            "streams": await worker.totals.statuses(),
            "groups": await worker.totals.statuses(groups=True),
            **shown,
            "problem_count": await worker.totals.troubled(),
            "stale_count": len(found.stale),
            "looked_at": found.looked_at,
            "raised": found.raised,
            "allowed": found.allowed,
            "maintenance": [window.described() for window in windows if window.end > time.time()],
            "queries": [q.model_dump() for q in await queries.statuses(worker) if q.problem],
            "configuration": configuration.described(await reloader.standing()),
        }
    )
