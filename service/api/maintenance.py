"""The routes for windows of maintenance."""

import time
from typing import Self

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field, model_validator

from calibration.online import rfc3339
from service.api import incoming, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import BadInputError, NotFoundError
from service.intake import documents
from service.jobs import changes, loops
from service.jobs.worker import Worker
from service.lifecycle.maintenance import Window

router = APIRouter(prefix="/v1/maintenance", tags=["manage"])


class WindowRequest(schemas.Choice, schemas.Signed):
    start: schemas.Timestamp | None = Field(
        None, description="By the observations' times; now by default."
    )
    end: schemas.Timestamp
    reason: str = Field("", max_length=1000)

    @model_validator(mode="after")
    def _covers_something(self) -> Self:
        if not (self.streams or self.labels or self.selector):
            raise ValueError(
                'give streams or labels, or a selector; for everything, "streams": ["*"]'
            )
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
        changes.new_epoch(),
        start,
        end,
        now,
        tuple(asked.streams),
        asked.labels,
        asked.reason,
        asked.selector,
    )
    await worker.writer.windows.add(window)
    text = f"Maintenance from {rfc3339(start)} to {rfc3339(end)}"
    await _record(worker, text, window, asked)
    return answer(window.described(), 201)


@router.get("", response_model=Windows)
async def list_maintenance(worker: TheWorker) -> Response:
    """The windows by their start, with those that ended in the last month."""
    await worker.writer.windows.refresh()
    return answer(
        {"windows": [each.described() for each in worker.writer.windows.schedule.windows]}
    )


@router.delete("/{id}", status_code=204)
async def end_maintenance(
    id: str, worker: TheWorker, by: schemas.By = None, comment: schemas.Comment = None
) -> Response:
    """End a window now. What it has covered so far stays covered, and on the charts."""
    windows = worker.writer.windows
    if (window := await windows.find(id)) is None:
        raise NotFoundError(f"There is no window {id[:60]!r}. /v1/maintenance lists them.")
    if await windows.end(window):
        text = f"Ended the maintenance that was to last until {rfc3339(window.end)}"
        await _record(worker, text, window, schemas.Signed(by=by, comment=comment))
    return Response(status_code=204)


async def _record(worker: Worker, text: str, window: Window, signed: schemas.Signed) -> None:
    text += f": {window.reason}" if window.reason else ""
    await worker.annotations.record(
        "maintenance",
        text,
        window.streams,
        signed.by,
        signed.comment,
        window.labels,
        window.selector,
    )
    await loops.known_to_all()
