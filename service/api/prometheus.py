"""The receiver for Prometheus remote write. Each series becomes a stream, or a member of a group."""

import asyncio
import logging
from collections.abc import Mapping

from fastapi import APIRouter, Request, Response

from calibration.online import Settings
from service.api import incoming
from service.api.problems import problem
from service.errors import BadInputError, TocsinError, TooLargeError, UnsupportedError
from service.intake import remote_write
from service.jobs import changes
from service.jobs.selection import Selection
from service.jobs.worker import Worker
from service.observations import Sent

log = logging.getLogger(__name__)
router = APIRouter(tags=["ingest"])

_BODY = {"application/x-protobuf": {"schema": {"type": "string", "format": "binary"}}}


@router.post(
    "/api/v1/write",
    status_code=204,
    openapi_extra={"requestBody": {"required": True, "content": _BODY}},
)
async def write(request: Request) -> Response:
    """Prometheus remote write 1.0. Series that cannot be taken are dropped and counted in /metrics."""
    worker: Worker = request.scope["worker"]
    selection: Selection = request.scope["selection"]
    kind, encoding = (
        incoming.header(request, b"content-type"),
        incoming.header(request, b"content-encoding"),
    )
    if "write.v2" in kind or encoding.lower() not in ("", "snappy"):
        raise UnsupportedError(
            "Only remote write 1.0 with snappy is supported. Set protobuf_message: prometheus.WriteRequest."
        )
    try:
        body = await incoming.raw_body(request, remote_write.LARGEST)
        found = await incoming.parsed(
            request, remote_write.read, body, remote_write.size(body) // 8
        )
    except (BadInputError, TooLargeError) as error:
        return problem(400, str(error))  # vmagent would send it again for ever after 413 or 422
    streams, groups, keys, dropped = await selection.routed(found)
    for reason, count in dropped.items():
        worker.counters.dropped(reason, count)

    def origin(name: str) -> tuple[dict[str, str], Settings | None]:
        return selection.origin(name, remote_write.identify(keys[name]))

    starting = changes.Starter(origin, worker.config.limits, remote=True)

    async def observe(sent: Mapping[str, Sent]) -> None:
        for name, answer in zip(sent, await changes.observe(worker, sent, starting), strict=True):
            if isinstance(answer, TocsinError):
                reason = "too_sparse" if isinstance(answer, TooLargeError) else "stream_limit"
                worker.counters.dropped(reason, len(sent[name].values))
                if not selection.warned:
                    log.warning("Remote write is dropping samples. %s", answer)
                    selection.warned = True

    # Both are queued at once, so that neither waits for the other or fails with it.
    parts: list[Mapping[str, Sent]] = [streams, groups]
    for failure in await asyncio.gather(*map(observe, filter(None, parts)), return_exceptions=True):
        if failure:
            raise failure
    return Response(status_code=204)
