"""The routes that change some of a stream's or a group's settings, with no sample."""

import json
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import ConfigDict

from calibration.online import Settings
from service import views
from service.api import incoming, schemas
from service.api.incoming import GroupName, Name, TheWorker
from service.api.problems import answer
from service.errors import BadInputError
from service.jobs import editing
from service.observations import title

router = APIRouter(prefix="/v1")


class EditRequest(schemas.Signed):
    """Any calibration fields. Null puts one back to what the stream's source says."""

    model_config = ConfigDict(extra="allow")


_EXAMPLES = {"quieter": {"false_alarm": {"every": "90d"}, "silence": None, "by": "ana"}}
_ROUTE: dict[str, Any] = {
    "response_model": schemas.StreamStatus,
    "responses": {202: {"model": schemas.StreamStatus, "description": "Its fit is still to come"}},
    "openapi_extra": schemas.body({"application/json": (schemas.ref(EditRequest), _EXAMPLES)}),
}


@router.patch("/streams/{stream}", tags=["manage"], **_ROUTE)
async def edit_stream(request: Request, name: Name, worker: TheWorker) -> Response:
    """Change these settings. The stream keeps what it has learnt, and no reload undoes them."""
    asked = await incoming.document(request, EditRequest)
    if not (fields := asked.model_extra):
        raise BadInputError('Give a calibration field to change, such as {"silence": "10m"}.')
    for key in fields:
        if key not in Settings.model_fields or key == "pool":
            raise BadInputError(f"{key[:64]}: unknown field; check its spelling or remove it")
    await editing.patch(worker, name, fields)
    text = f"Edited {title(name)}: {json.dumps(fields, ensure_ascii=False)[:500]}"
    await worker.annotations.record("edit", text, [name], asked.by, asked.comment)
    done = await editing.in_force(worker, [name])
    status = views.status(*await worker.reader.summary(name), worker.address)
    return answer(status, 200 if done else 202)


@router.patch("/groups/{group}", tags=["groups"], **_ROUTE)
async def edit_group(request: Request, name: GroupName, worker: TheWorker) -> Response:
    """Change these settings. The group keeps what it has learnt, and no reload undoes them."""
    return await edit_stream(request, name, worker)
