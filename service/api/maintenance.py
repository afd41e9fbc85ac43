"""The routes for windows of maintenance."""

import asyncio
import time
from typing import Annotated, Self

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field, model_validator

from calibration.terms.spec import Strict
from service.api import incoming, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import BadInputError, NotFoundError
from service.intake import documents
from service.jobs import changes, loops
from service.lifecycle.maintenance import Window
from service.observations import LONGEST_NAME

router = APIRouter(prefix="/v1/maintenance", tags=["manage"])

Pattern = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME)]


class WindowRequest(Strict):
    streams: list[Pattern] = Field(
        [], max_length=100, description="Names of streams or groups, with * and ?."
    )
    labels: dict[Pattern, Pattern] = Field(
        {}, max_length=16, description="Labels that they must have."
    )
    start: schemas.Timestamp | None = Field(
        None, description="By the observations' times; now by default."
    )
    end: schemas.Timestamp
    reason: str = Field("", max_length=1000)

    @model_validator(mode="after")
    def _covers_something(self) -> Self:
        if not (self.streams or self.labels):
            raise ValueError('give streams or labels; for everything, "streams": ["*"]')
        return self


class Windows(BaseModel):
    windows: list[schemas.WindowShape]


_EXAMPLE = {"streams": ["db.*"], "start": "2026-01-10T22:00:00Z", "end": "2026-01-10T23:00:00Z"}


@router.post(
    "",
    status_code=201,
    response_model=schemas.WindowShape,
    openapi_extra=schemas.body(
        {"application/json": (schemas.ref(WindowRequest), {"an hour": _EXAMPLE})}
    ),
)
async def start_maintenance(request: Request, worker: TheWorker) -> Response:
    """Raise nothing and learn nothing from the matching streams and groups for a time."""
    asked, now = await incoming.document(request, WindowRequest), time.time()
    stamps = [now if asked.start is None else asked.start, asked.end]
    times = documents.series([0, 0], stamps, "start and end").times
    if len(times) < 2 or not np.diff(times)[0] > 0:
        raise BadInputError("end must be a time after start.")
    start, end = times.tolist()
    window = Window(
        changes.new_epoch(), start, end, now, tuple(asked.streams), asked.labels, asked.reason
    )
    await worker.writer.windows.add(window)
    await _known_to_all()
    return answer(window.described(), 201)


@router.get("", response_model=Windows)
async def list_maintenance(worker: TheWorker) -> Response:
    """The windows by their start, with those that ended in the last month."""
    await worker.writer.windows.refresh()
    return answer(
        {"windows": [each.described() for each in worker.writer.windows.schedule.windows]}
    )


@router.delete("/{id}", status_code=204)
async def end_maintenance(id: str, worker: TheWorker) -> Response:
    """End a window now. What it has covered so far stays unlearnt."""
    if not await worker.writer.windows.remove(id):
        raise NotFoundError(f"There is no window {id[:60]!r}. /v1/maintenance lists them.")
    await _known_to_all()
    return Response(status_code=204)


async def _known_to_all() -> None:
    await asyncio.sleep(2 * loops.POLL_SECONDS)
