"""The routes that show each sink's backlog, and resend or delete its failed events."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from calibration.online import AlarmShape, rfc3339
from service.api import paging
from service.api.incoming import TheWorker
from service.api.paging import USUAL, Cursor, Limit
from service.api.problems import answer
from service.errors import NotFoundError
from service.jobs.worker import Worker
from service.store.breaker import Breaker, SinkState
from service.store.outbox import Outbox, discarded_field, event_id

router = APIRouter(prefix="/v1/sinks", tags=["deliver"])

Only = Annotated[str | None, Query(alias="id", description="Just this event.")]


class SinkStatus(BaseModel):
    name: str
    type: str | None = Field(description="Null for a sink that has events but is not configured.")
    waiting: int
    failed: int
    discarded: int = Field(description="Failed events dropped because the list was full.")
    paused_until: str | None = Field(description="Set while the sink has asked for a pause.")
    stopped: bool = Field(description="The sink answered 410. A resend or a new URL ends the stop.")
    last_error: str | None = Field(description="Null once the sink takes a request again.")
    last_error_at: str | None


class Sinks(BaseModel):
    sinks: list[SinkStatus]


class Event(BaseModel):
    type: str
    timestamp: str
    data: AlarmShape


class FailedEvent(BaseModel):
    id: str
    error: str
    event: Event


class FailedEvents(BaseModel):
    events: list[FailedEvent]
    next: str | None


class Resent(BaseModel):
    resent: int


class Deleted(BaseModel):
    deleted: int


@router.get("", response_model=Sinks)
async def list_sinks(worker: TheWorker) -> Response:
    """The sinks, how each is faring, and how many events wait for it or have failed."""
    types = {sink.name: sink.type for sink in worker.config.all_sinks}
    counts, sinks = await worker.totals.counts(), []
    for name, backlog in (await worker.totals.backlogs(types)).items():
        state = await breaker.state() if (breaker := _breaker(worker, name)) else SinkState()
        sinks.append(
            {
                "name": name,
                "type": types.get(name),
                **backlog._asdict(),
                "discarded": counts[discarded_field(name)],
                "paused_until": _moment(state.paused_until),
                "stopped": state.stopped,
                "last_error": state.error,
                "last_error_at": _moment(state.error_at),
            }
        )
    return answer({"sinks": sinks})


@router.get("/{sink}/failed", response_model=FailedEvents)
async def list_failed(
    sink: str, worker: TheWorker, limit: Limit = USUAL, cursor: Cursor = ""
) -> Response:
    """Events that the sink never took. The newest stay until they are resent or deleted."""
    found = await (await _outbox(worker, sink)).failures(paging.decode(cursor), limit + 1)
    events = [{"id": event_id(f.event), "error": f.error, "event": f.event} for f in found[:limit]]
    return answer(
        {
            "events": events,
            "next": paging.encode(found[limit - 1].position if found[limit:] else None),
        }
    )


@router.delete("/{sink}/failed", response_model=Deleted)
async def delete_failed(sink: str, worker: TheWorker, only: Only = None) -> Response:
    """Forget failed events."""
    return answer({"deleted": await (await _outbox(worker, sink)).delete_failed(only)})


@router.post("/{sink}/resend", response_model=Resent)
async def resend_failed(sink: str, worker: TheWorker, only: Only = None) -> Response:
    """Put failed events back in the outbox, with the ids that they had. This ends a stop."""
    outbox = await _outbox(worker, sink)
    if breaker := _breaker(worker, sink):
        await breaker.end_stop()
    return answer({"resent": await outbox.resend(only)})


def _moment(seconds: float | None) -> str | None:
    return rfc3339(round(seconds, 3)) if seconds else None


def _breaker(worker: Worker, name: str) -> Breaker | None:
    """None for a sink that is not configured."""
    urls = {sink.name: sink.url for sink in worker.config.all_sinks}
    return Breaker(worker.connection, name, urls[name]) if name in urls else None


async def _outbox(worker: Worker, name: str) -> Outbox:
    if name not in await worker.totals.backlogs(sink.name for sink in worker.config.all_sinks):
        raise NotFoundError(f"There is no sink {name[:80]!r}. /v1/sinks lists them.")
    return Outbox(worker.connection, name, worker.config.limits.failed_kept)
