"""The routes by which observations arrive. A 2xx answer means that they are committed."""

import hashlib
import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import ValidationError

from calibration.spec import explain
from service.api import incoming, schemas
from service.api.problems import answer
from service.errors import BadInputError, NotFoundError, TocsinError, UnavailableError
from service.intake import documents, limits, table
from service.jobs.worker import Worker
from service.monitor import manage, view, watch
from service.monitor.settings import Settings
from service.monitor.stream import History, Step, Stream
from service.monitor.watch import Intake
from service.observations import Batch
from service.store.commits import Receipt
from service.store.writer import Job, key_reused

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

# For a stream that does not exist: its labels and settings, or None if it may not start itself.
Origin = Callable[[str], tuple[dict[str, str], Settings | None]]


class FullError(BadInputError):
    """There are as many streams as the limit allows."""


class Starter:
    """Starts the streams of one request that do not exist yet, while the limit leaves room."""

    def __init__(self, origin: Origin, limit: int, setting: str) -> None:
        self.origin, self.limit, self.setting = origin, limit, setting
        self.room: int | None = None
        self._started: set[str] = set()

    def start(self, name: str, now: float) -> tuple[Stream, Settings]:
        labels, settings = self.origin(name)
        if settings is None:
            raise NotFoundError(
                f"There is no stream {name!r}, and it may not calibrate itself. Calibrate it first."
            )
        self.admit(name)
        return manage.start(name, new_epoch(), labels, settings, now), settings

    def admit(self, name: str) -> None:
        if self.room is None:
            raise UncountedError
        if name not in self._started and len(self._started) >= self.room:
            raise FullError(
                f"The limit of {self.limit:,} streams is reached. Delete some, or raise {self.setting}."
            )
        self._started.add(name)


class UncountedError(Exception):
    """A stream must be started, so it is time to count those that there are."""


def new_epoch() -> str:
    return os.urandom(6).hex()


def starter(worker: Worker) -> Starter:
    config = worker.config
    return Starter(
        lambda name: ({}, config.settings_for(name, {}, False)),
        config.limits.streams,
        "limits.streams",
    )


async def run(worker: Worker, jobs: list[Job], starting: Starter) -> list[Any]:
    """The jobs' answers or errors. Streams are counted only when one turns out to be new."""
    answers = await worker.writer.many(jobs)
    if again := [i for i, each in enumerate(answers) if type(each) is UncountedError]:
        async with worker.starting:
            starting.room = starting.limit - await worker.totals.streams()
            for i, each in zip(
                again, await worker.writer.many([jobs[i] for i in again]), strict=True
            ):
                answers[i] = each
    return answers


def _observe(
    name: str, batch: Batch, starting: Starter, stream: Stream | None, _: History | None
) -> Step:
    now = time.time()
    if stream is not None:
        return watch.observe(stream, batch, now)
    stream, settings = starting.start(name, now)
    step = watch.observe(stream, batch, now)
    step.settings = settings
    return step


async def store(
    worker: Worker, batches: Mapping[str, Batch], starting: Starter, receipt: Receipt | None = None
) -> list[Intake | TocsinError]:
    """Commit a batch to each stream. Raises if any might go through when tried again."""
    jobs = [
        Job(name, partial(_observe, name, batch, starting), receipt)
        for name, batch in batches.items()
    ]
    answers = await run(worker, jobs, starting)
    for each in answers:
        if type(each) is not Intake and (
            isinstance(each, UnavailableError) or not isinstance(each, TocsinError)
        ):
            raise each
    return answers


def _receipt(request: Request, scope: str, body: bytes) -> Receipt | None:
    if not (key := incoming.header(request, b"idempotency-key")):
        return None
    if len(key) > _LONGEST_KEY:
        raise BadInputError(f"The Idempotency-Key has over {_LONGEST_KEY} characters. Shorten it.")
    parts = (f"{scope}\0{key}".encode(), request.scope["query_string"] + b"\0" + body)
    return Receipt(*(hashlib.sha256(part).hexdigest()[:32] for part in parts))


def _summed(intakes: list[Intake], address: str) -> dict[str, Any]:
    accepted = missing = non_finite = late = future = 0
    for each in intakes:
        accepted, missing, future = (
            accepted + each.accepted,
            missing + each.missing,
            future + each.future,
        )
        non_finite, late = non_finite + each.non_finite, late + each.duplicate_or_late
    return {
        "accepted": accepted,
        "skipped": view.skipped(missing, non_finite, late, future),
        "alarms": [view.linked(alarm, address) for each in intakes for alarm in each.alarms],
    }


def _read(request: Request, body: bytes) -> Batch:
    if documents.is_json(body):
        return documents.single(body)
    try:
        options = table.Options.model_validate(dict(request.query_params))
    except ValidationError as error:
        raise BadInputError(explain(error)) from error
    return table.read(body, options, limits.INGEST_VALUES).batch


@router.post(
    "/v1/streams/{stream}/observations",
    response_model=schemas.Ingested,
    openapi_extra=schemas.OBSERVATIONS | {"parameters": [_STREAM, _KEY, *_CSV]},
)
async def observe(request: Request) -> Response:
    """Send one stream a value or a batch, as JSON or CSV. An unknown stream starts learning."""
    worker: Worker = request.scope["worker"]
    name = incoming.name_in(request.scope["path_params"]["stream"])
    body = await incoming.body(request, limits.INGEST_BYTES)
    batch = await incoming.parsed(request, partial(_read, request), body)
    (intake,) = await store(worker, {name: batch}, starter(worker), _receipt(request, name, body))
    if isinstance(intake, TocsinError):
        raise intake
    return answer(_summed([intake], worker.address))


@router.post(
    "/v1/observations",
    response_model=schemas.BulkIngested,
    openapi_extra=schemas.BULK | {"parameters": [_KEY]},
)
async def observe_many(request: Request) -> Response:
    """Send many streams their values. Each stream is stored whole or listed under `errors`."""
    worker: Worker = request.scope["worker"]
    body = await incoming.body(request, limits.INGEST_BYTES)
    batches, refused = await incoming.parsed(request, documents.bulk, body)
    if refused and not batches:
        raise refused[0][1]
    receipt = _receipt(request, "", body)
    if receipt and not await worker.totals.first_use(receipt, worker.policy.receipt_seconds):
        raise key_reused()
    answers = await store(worker, batches, starter(worker), receipt)
    intakes = [each for each in answers if type(each) is Intake]
    errors: list[tuple[str | None, TocsinError]] = list(refused)
    if len(intakes) < len(answers):
        errors += [
            (n, each)
            for n, each in zip(batches, answers, strict=True)
            if isinstance(each, TocsinError)
        ]
    listed = [
        {"stream": name, "status": error.status, "detail": str(error)} for name, error in errors
    ]
    return answer(_summed(intakes, worker.address) | {"errors": listed})
