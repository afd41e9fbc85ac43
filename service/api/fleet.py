"""The route that says what in a fleet needs attention."""

import heapq
import time

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from calibration import online
from calibration.online import Status
from service import views
from service.api import queries, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.api.queries import QueryStatus
from service.pacing import paced
from service.store.reader import Summary

router = APIRouter(tags=["read"])

# The streams that are looked at, and as many groups; and how many of each kind are named.
_LOOKED_AT, _NAMED = 2000, 100
_NOISIEST = 10


class Fleet(BaseModel):
    streams: dict[Status, int]
    groups: dict[Status, int]
    open: list[schemas.StreamStatus] = Field(description="Those with an open alarm; groups first.")
    problems: list[schemas.StreamStatus] = Field(description="Those not watched as was asked.")
    noisiest: list[schemas.StreamStatus] = Field(
        description="By alarms beyond what the level allows."
    )
    looked_at: int = Field(description="How many the noisiest, and the next two, were taken from.")
    raised: int = Field(description="Alarms, true or false.")
    allowed: float = Field(description="False alarms that their levels allow in the same time.")
    maintenance: list[schemas.WindowShape] = Field(description="Windows that have not ended.")
    queries: list[QueryStatus] = Field(description="Those that have a problem.")


@router.get("/v1/fleet", response_model=Fleet)
async def get_fleet(worker: TheWorker) -> Response:
    """Open incidents, streams that are unwatched, the noisiest, and alarms against the level."""
    reader, found = worker.reader, list[Summary]()
    for groups in (True, False):
        found += await reader.summaries((await reader.names(_LOOKED_AT, groups=groups))[0])
    troubled = await reader.summaries((await reader.troubled(_NAMED, ""))[0])
    raised, allowed, excess = 0, 0.0, dict[int, float]()
    async for i, (stream, _) in paced(enumerate(found)):
        own = online.allowed(stream.profile, stream.counts[0]) or 0.0
        raised, allowed = raised + stream.profile.alarms.counted, allowed + own
        excess[i] = stream.profile.alarms.counted - own
    noisiest = [
        found[i] for i in heapq.nlargest(_NOISIEST, excess, excess.__getitem__) if excess[i] > 0
    ]
    alarming = [each for each in found if each.stream.profile.status in ("alarm", "silent")][
        :_NAMED
    ]
    lists = {"open": alarming, "problems": troubled, "noisiest": noisiest}
    windows = worker.writer.windows.schedule.windows
    return answer(
        {
            "streams": await worker.totals.statuses(),
            "groups": await worker.totals.statuses(groups=True),
            **{
                name: [views.status(*each, worker.address) for each in own]
                for name, own in lists.items()
            },
            "looked_at": len(found),
            "raised": raised,
            "allowed": allowed,
            "maintenance": [window.described() for window in windows if window.end > time.time()],
            "queries": [q.model_dump() for q in await queries.statuses(worker) if q.problem],
        }
    )
