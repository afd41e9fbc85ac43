"""The routes by which a user says whether an alarm was true."""

import asyncio
from typing import Literal

from fastapi import APIRouter, Request, Response

from calibration import online
from calibration.online import AlarmShape, Step, Stream
from service import views
from service.api import incoming, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import ConflictError
from service.jobs import changes
from service.jobs.worker import Worker
from service.lifecycle.annotations import Kind

router = APIRouter(prefix="/v1/alarms/{id}", tags=["manage"])

# How long, in steps, an answer waits for the fit that heeds its verdict.
_STEPS, _STEP_SECONDS = 100, 0.05


class VerdictRequest(schemas.Signed):
    verdict: Literal["true", "false"] | bool | None


@router.get("", response_model=AlarmShape)
async def get_alarm(id: str, worker: TheWorker) -> Response:
    """One alarm."""
    return answer(views.linked((await worker.reader.alarm(id))[1], worker.address))


@router.post(
    "/verdict",
    response_model=AlarmShape,
    openapi_extra=schemas.body(
        {"application/json": (schemas.ref(VerdictRequest), {"false": {"verdict": "false"}})}
    ),
)
async def give_verdict(request: Request, id: str, worker: TheWorker) -> Response:
    """False makes the like of an alarm normal. True keeps it out of the baseline, and looks for its like."""
    asked = await incoming.document(request, VerdictRequest)
    said = asked.verdict
    return await _judge(worker, id, None if said is None else said in ("true", True), asked)


@router.delete("/verdict", response_model=AlarmShape)
async def take_back_verdict(
    id: str, worker: TheWorker, by: schemas.By = None, comment: schemas.Comment = None
) -> Response:
    """Take a verdict back."""
    return await _judge(worker, id, None, schemas.Signed(by=by, comment=comment))


async def _judge(
    worker: Worker, identity: str, true: bool | None, signed: schemas.Signed
) -> Response:
    name, alarm = await worker.reader.alarm(identity)
    stored = await worker.reader.whole(name, history=True)
    seen, verdict = stored.stream.profile, stored.verdict(alarm, true)

    def record(stream: Stream, _: float) -> Step:
        still_open = [each["id"] for each in stream.profile.open_alarms]
        ended = was_open and identity not in still_open
        if stream.profile.epoch != seen.epoch or ended:
            raise ConflictError("The alarm changed meanwhile. Send this again.")
        return online.with_verdict(stream, alarm, verdict)

    was_open = alarm["resolution"] is None and seen.options.incidents
    judged = await changes.change(worker, name, record)
    kind: Kind = "withdrawal" if true is None else "verdict"
    text = (
        f"Took back the verdict on alarm {identity}"
        if true is None
        else f"Judged alarm {identity} {str(true).lower()}"
    )
    await worker.annotations.record(kind, text, [name], signed.by, signed.comment)
    for _ in range(_STEPS):
        if not (await worker.reader.summary(name)).stream.profile.refits.overdue:
            break
        await asyncio.sleep(_STEP_SECONDS)
    return answer(views.linked(judged, worker.address))
