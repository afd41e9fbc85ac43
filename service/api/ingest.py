"""The routes by which observations arrive. A 2xx answer means that they are committed."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import ValidationError

from calibration import online
from calibration.online import Intake
from calibration.terms.spec import explain
from service import views
from service.api import incoming, schemas
from service.api.problems import answer
from service.errors import BadInputError, TocsinError
from service.intake import documents, frames, limits, skips, table
from service.jobs import changes, receiving
from service.jobs.worker import Worker
from service.observations import Batch, Sent, group_key, title
from service.pacing import paced
from service.store.commits import Receipt
from service.store.receipts import BulkReceipt

router = APIRouter(tags=["ingest"])

_LONGEST_KEY = 255
_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "schema": {"type": "string", "maxLength": _LONGEST_KEY},
    "description": "A retry with the same key gets the first answer, and changes nothing.",
}
_STREAM = {
    "name": "stream",
    "in": "path",
    "required": True,
    "schema": {"type": "string"},
    "example": "api.latency",
}
_CSV = [
    {"name": name, "in": "query", "schema": schema}
    for name, schema in table.Options.model_json_schema()["properties"].items()
]


def _receipt(request: Request, scope: str, body: bytes) -> Receipt | None:
    if not (key := incoming.header(request, b"idempotency-key")):
        return None
    if len(key) > _LONGEST_KEY:
        raise BadInputError(f"The Idempotency-Key has over {_LONGEST_KEY} characters. Shorten it.")
    parts = (f"{scope}\0{key}".encode(), request.scope["query_string"] + b"\0" + body)
    return Receipt(*(hashlib.sha256(part).hexdigest()[:32] for part in parts))


async def _described(intake: Intake, address: str) -> dict[str, Any]:
    alarms = intake.alarms and [views.linked(each, address) async for each in paced(intake.alarms)]
    counts = (intake.missing, intake.non_finite, intake.duplicate_or_late, intake.future)
    return {"accepted": intake.accepted, "skipped": online.skipped(*counts), "alarms": alarms}


def _options(request: Request) -> table.Options:
    try:
        return table.Options.model_validate(dict(request.query_params))
    except ValidationError as error:
        raise BadInputError(explain(error)) from error


def _read(request: Request, body: bytes) -> Batch:
    if documents.is_json(body):
        return documents.single(
            body, request.query_params.get("series") if request.scope["query_string"] else None
        )
    return table.read(body, _options(request), limits.INGEST_VALUES).batch


@router.post(
    "/v1/streams/{stream}/observations",
    response_model=schemas.Ingested,
    openapi_extra=schemas.OBSERVATIONS | {"parameters": [_STREAM, _KEY, *_CSV]},
)
async def observe(request: Request) -> Response:
    """Send one stream a value or a batch, as JSON or CSV. An unknown stream starts learning."""
    return await _observe(
        request, incoming.name_in(request.scope["path_params"]["stream"]), partial(_read, request)
    )


@router.post(
    "/v1/groups/{group}/observations",
    response_model=schemas.Ingested,
    openapi_extra=schemas.ROWS
    | {"parameters": [_STREAM | {"name": "group", "example": "pump"}, _KEY, *_CSV]},
)
async def observe_group(request: Request) -> Response:
    """Send a group one row or several, as JSON or CSV. An unknown group starts learning."""
    name = group_key(incoming.name_in(request.scope["path_params"]["group"]))
    return await _observe(request, name, partial(frames.observations, options=_options(request)))


async def _observe(request: Request, name: str, read: Callable[[bytes], Sent]) -> Response:
    worker: Worker = request.scope["worker"]
    body = await incoming.body(request, limits.INGEST_BYTES)
    batch = await incoming.parsed(request, read, body)
    (intake,) = await changes.observe(
        worker, {name: batch}, changes.starter(worker), _receipt(request, name, body)
    )
    if isinstance(intake, TocsinError):
        raise intake
    described = await _described(intake, worker.address)
    if intake.skipped and (warning := skips.warning(described["skipped"], len(batch.values))):
        described = {"warning": warning} | described
    return answer(described)


@router.post(
    "/v1/observations",
    response_model=schemas.BulkIngested,
    openapi_extra=schemas.BULK | {"parameters": [_KEY]},
)
async def observe_many(request: Request) -> Response:
    """Send many streams their values. Each stream is stored whole or listed under `errors`."""
    worker: Worker = request.scope["worker"]
    body = await incoming.body(request, limits.INGEST_BYTES)
    batches, refused, series = await incoming.parsed(request, documents.bulk, body)
    if refused and not (batches or series):
        raise refused[0][1]
    receipt = _receipt(request, "", body)
    if receipt:
        whole = BulkReceipt(worker.connection, receipt, worker.policy.receipt_seconds)
        if (attempt := await whole.begin()).answer:
            return Response(attempt.answer, media_type="application/json")
    answers = await changes.observe(worker, batches, changes.starter(worker), receipt)
    names, errors = list(batches), list[tuple[str | None, TocsinError]](refused)
    if series:
        selection = request.scope["selection"]
        for name, each in await receiving.take_batches(worker, selection, series, receipt):
            names.append(name)
            answers.append(each)
    intakes = [each for each in answers if type(each) is Intake]
    if len(intakes) < len(answers):
        errors += [
            (title(n), each)
            for n, each in zip(names, answers, strict=True)
            if isinstance(each, TocsinError)
        ]
    listed = [
        {"stream": name, "status": error.status, "detail": str(error)} for name, error in errors
    ]
    response = answer(await _described(online.summed(intakes), worker.address) | {"errors": listed})
    if receipt:
        await whole.finish(attempt, bytes(response.body), names)
    return response
