"""The routes that read, reset and delete streams, and list alarms."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from calibration import online
from calibration.online import Json, Status
from service import views
from service.api import charts, paging, schemas
from service.api.incoming import Name, TheWorker
from service.api.paging import USUAL, Cursor, Limit
from service.api.problems import answer
from service.api.search import Search
from service.jobs import changes
from service.jobs.worker import Worker
from service.matching import Selector
from service.observations import title
from service.pacing import paced

router = APIRouter(prefix="/v1")

Order = Annotated[Literal["oldest", "newest"], Query(description="Which come first.")]


class Listing(BaseModel):
    limit: Limit = USUAL
    cursor: Cursor = ""
    status: Status | None = None
    q: str = Field("", description="Words that the name holds, or a selector.", max_length=200)
    selector: Selector = ""
    label: list[Annotated[str, Field(pattern="^[^=]+=")]] = Field(
        [], description="Labels that it must have, each like job=api.", max_length=16
    )
    problem: bool = Field(False, description="Just those that have a problem.")


@router.get("/streams", response_model=schemas.Streams, tags=["read"])
async def list_streams(worker: TheWorker, asked: Annotated[Listing, Query()]) -> Response:
    """Streams by name, with those in alarm first."""
    return await listed(worker, asked, groups=False)


async def listed(worker: Worker, asked: Listing, groups: bool) -> Response:
    """A page may be short of the limit, and yet have a next."""
    labels = dict(each.split("=", 1) for each in asked.label)
    summaries, following = await Search(asked.q, labels, asked.selector).page(
        worker.reader, asked.limit, paging.decode(asked.cursor), asked.status, groups, asked.problem
    )
    found = [views.status(*each, worker.address) async for each in paced(summaries)]
    return answer({"groups" if groups else "streams": found, "next": paging.encode(following)})


@router.get("/streams/{stream}", response_model=schemas.StreamStatus, tags=["read"])
async def get_stream(name: Name, worker: TheWorker) -> Response:
    """A stream's status, counts and statistics."""
    return answer(await with_settings(worker, name))


async def with_settings(worker: Worker, name: str) -> Json:
    stream, baseline = await worker.reader.summary(name)
    settings = await worker.reader.settings(name)
    shown = settings.model_dump(mode="json", exclude_defaults=True, exclude={"targets", "pool"})
    members = (
        {"members": sorted(filter(None, stream.profile.members))} if stream.profile.is_group else {}
    )
    return views.status(stream, baseline, worker.address) | {"settings": shown} | members


@router.get("/streams/{stream}/history", response_model=schemas.Plot, tags=["read"])
async def get_history(name: Name, worker: TheWorker, alarm: charts.Around = None) -> Response:
    """Recent observations, with the baseline and the statistics as they were at each."""
    return answer(await charts.plotted(worker, name, [], alarm))


@router.get("/streams/{stream}/alarms", response_model=schemas.Alarms, tags=["read"])
async def list_stream_alarms(
    name: Name,
    worker: TheWorker,
    limit: Limit = USUAL,
    cursor: Cursor = "",
    order: Order = "oldest",
) -> Response:
    """A stream's alarms."""
    after = paging.decode(cursor)
    if after and not (after.isascii() and after.isdigit() and len(after) < 16):
        raise paging.invalid()
    found = await worker.reader.alarms_of(
        name, limit, int(after) if after else None, order == "newest"
    )
    return _alarms(worker, *found)


@router.get("/alarms", response_model=schemas.Alarms, tags=["read"])
async def list_alarms(
    worker: TheWorker, limit: Limit = USUAL, cursor: Cursor = "", order: Order = "oldest"
) -> Response:
    """All streams' alarms, by when they were raised."""
    return _alarms(
        worker, *await worker.reader.alarms(limit, paging.decode(cursor), order == "newest")
    )


@router.post("/streams/{stream}/reset", response_model=schemas.StreamStatus, tags=["manage"])
async def reset_stream(name: Name, worker: TheWorker) -> Response:
    """Set the statistics to zero, and close any open alarm."""
    return answer(
        views.status(await changes.change(worker, name, online.reset), None, worker.address)
    )


@router.delete("/streams/{stream}", status_code=204, tags=["manage"])
async def delete_stream(
    name: Name, worker: TheWorker, by: schemas.By = None, comment: schemas.Comment = None
) -> Response:
    """Remove a stream, with its history and alarms. Events on their way to sinks still go."""
    await changes.change(worker, name, online.delete)
    await worker.annotations.record("deletion", f"Deleted {title(name)}", [name], by, comment)
    return Response(status_code=204)


def _alarms(worker: Worker, alarms: list[Json], following: str | int | None) -> Response:
    return answer(
        {
            "alarms": [views.linked(a, worker.address) for a in alarms],
            "next": paging.encode(following),
        }
    )
