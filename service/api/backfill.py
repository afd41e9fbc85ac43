"""The two routes that `tocsin backfill` uses. It learns the past itself, so that no worker has to."""

import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from calibration import online
from calibration.online import History, Json, Step, Stream
from calibration.terms.spec import Strict
from service.api import incoming, schemas
from service.api.exports import restore
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import BadInputError
from service.intake import labelled, limits
from service.jobs import changes
from service.jobs.selection import Selection
from service.observations import group_key, is_group, stream_name, title
from service.pacing import paced

router = APIRouter(prefix="/v1/backfill", tags=["backfill"])


class PlanRequest(Strict):
    series: list[dict[str, str]] = Field(
        max_length=limits.BULK_RECORDS, description="Each one's labels."
    )


class Target(BaseModel):
    name: str
    kind: Literal["stream", "group"]
    labels: dict[str, str]
    settings: dict[str, Any]
    series: list[int] = Field(description="Places in the request's list.")
    known_since: float | None = Field(description="The earliest timestamp that it has seen.")
    sharing: int = Field(1, description="How many share its level.")


class Plan(BaseModel):
    targets: list[Target]
    idle_seconds: float = Field(description="A series with no value for this long has gone.")
    replica_label: str | None = Field(None, description="A label that is dropped from names.")


class Taught(BaseModel):
    taught: bool = Field(description="False if it knew as much already.")


@router.post(
    "/plan",
    response_model=Plan,
    openapi_extra=schemas.body({"application/json": (schemas.ref(PlanRequest), {})}),
)
async def plan_backfill(request: Request, worker: TheWorker) -> Response:
    """The streams and groups that remote write would make of these series. Nothing is changed."""
    selection: Selection = request.scope["selection"]
    asked, targets = (
        await incoming.document(request, PlanRequest, limits.INGEST_BYTES),
        dict[str, Json](),
    )
    async for place, labels in paced(enumerate(asked.series)):
        try:
            route = selection.route(series := labelled.named(labels))
        except BadInputError:
            continue
        for name in filter(None, (route.name * route.own, route.group)):
            if name not in targets:
                own, settings = selection.origin(name, series)
                assert settings is not None
                targets[name] = {
                    "name": title(name),
                    "kind": "group" if is_group(name) else "stream",
                }
                targets[name] |= {
                    "labels": own,
                    "settings": settings,
                    "series": [],
                    "known_since": None,
                }
            targets[name]["series"].append(place)
    for stream, _ in await worker.reader.summaries(list(targets)):
        targets[stream.profile.name]["known_since"] = online.known_since(stream)
    pools = {each["settings"].pool for each in targets.values()} - {""}
    for pool in pools:
        sharers = [each for each in targets.values() if each["settings"].pool == pool]
        count = await worker.totals.sharing(pool) + sum(
            each["known_since"] is None for each in sharers
        )
        for each in sharers:
            each["sharing"] = count
    for each in targets.values():
        each["settings"] = each["settings"].model_dump(mode="json", exclude_defaults=True)
    return answer(
        {
            "targets": list(targets.values()),
            "idle_seconds": worker.policy.lifetimes.idle,
            "replica_label": worker.config.replica_label,
        }
    )


@router.post(
    "",
    response_model=Taught,
    openapi_extra=schemas.body({"application/json": (schemas.ref(online.Export), {})}),
)
async def teach(
    request: Request,
    worker: TheWorker,
    name: Annotated[str, Query()],
    kind: Literal["stream", "group"],
) -> Response:
    """Give a stream or a group a past, in one commit. It is made if need be, and nobody is notified."""
    key = group_key(stream_name(name)) if kind == "group" else stream_name(name)
    step = await worker.calibrations.run(
        restore, await incoming.body(request, limits.CALIBRATION_BYTES), key
    )

    step.stream = step.stream and changes.as_remote(step.stream)

    def adopt(live: Stream | None, history: History | None) -> Step:
        return online.adopt(live, history, step, time.time())

    return answer({"taught": await changes.create_or_change(worker, key, adopt, remote=True)})
