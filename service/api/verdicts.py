"""The routes by which a user says whether an alarm was true."""

import asyncio
from typing import Literal

from fastapi import APIRouter, Request, Response

from calibration import online
from calibration.online import AlarmShape, Step, Stream
from calibration.terms.spec import Strict
from service import views
from service.api import incoming, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import ConflictError
from service.jobs import changes
from service.jobs.worker import Worker

router = APIRouter(prefix="/v1/alarms/{id}", tags=["manage"])

# How long, in steps, an answer waits for the fit that heeds its verdict.
_STEPS, _STEP_SECONDS = 100, 0.05


class VerdictRequest(Strict):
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
    said = (await incoming.document(request, VerdictRequest)).verdict
    return await _judge(worker, id, None if said is None else said in ("true", True))


@router.delete("/verdict", response_model=AlarmShape)
async def take_back_verdict(id: str, worker: TheWorker) -> Response:
    """Take a verdict back."""
    return await _judge(worker, id, None)


async def _judge(worker: Worker, identity: str, true: bool | None) -> Response:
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
    for _ in range(_STEPS):
        if not (await worker.reader.summary(name)).stream.profile.refits.overdue:
            break
        await asyncio.sleep(_STEP_SECONDS)
    return answer(views.linked(judged, worker.address))
