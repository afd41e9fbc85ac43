"""The routes that export and import a stream."""

import asyncio
import time

from fastapi import APIRouter, Request, Response

from calibration import online
from calibration.online import Step, Stream
from service import views
from service.api import incoming, schemas
from service.api.incoming import Name, TheWorker
from service.api.problems import answer
from service.errors import ConflictError
from service.intake import documents, limits
from service.jobs import changes, sources
from service.observations import title

router = APIRouter(prefix="/v1/streams/{stream}", tags=["manage"])


def restore(body: bytes, name: str) -> Step:
    return online.restore(
        documents.parse(body, limits.CALIBRATION_ITEMS), name, changes.new_epoch(), time.time()
    )


@router.get("/export", response_model=online.Export)
async def export_stream(name: Name, worker: TheWorker) -> Response:
    """The stream as it stands at one moment, to back up or to import elsewhere."""
    stored = await worker.reader.whole(name, history=True, log=True)
    return await asyncio.to_thread(lambda: answer(stored.export()))


@router.post(
    "/import",
    status_code=201,
    response_model=schemas.StreamStatus,
    openapi_extra=schemas.body({"application/json": (schemas.ref(online.Export), {})}),
)
async def import_stream(request: Request, name: Name, worker: TheWorker) -> Response:
    """Create a stream from an export. It goes on exactly where that one stood."""
    step = await worker.calibrations.run(
        restore, await incoming.body(request, limits.CALIBRATION_BYTES), name
    )
    if step.stream and step.settings:
        step.stream = step.answer = sources.imported(worker.config, step.stream, step.settings)

    def change(stream: Stream | None, _: object) -> Step:
        if stream is not None:
            raise ConflictError(
                f"{title(name)!r} exists. Delete it first, or import under another name."
            )
        return step

    return answer(
        views.status(await changes.create_or_change(worker, name, change), None, worker.address),
        201,
    )
