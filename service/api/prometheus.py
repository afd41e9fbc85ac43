"""The receiver for Prometheus remote write. Each series becomes a stream, or a member of a group."""

from fastapi import APIRouter, Request, Response

from service.api import incoming
from service.api.problems import problem
from service.errors import BadInputError, TooLargeError, UnsupportedError
from service.intake import remote_write
from service.intake.labelled import Faults
from service.jobs import receiving

router = APIRouter(tags=["ingest"])

_BODY = {"application/x-protobuf": {"schema": {"type": "string", "format": "binary"}}}


@router.post(
    "/api/v1/write",
    status_code=204,
    openapi_extra={"requestBody": {"required": True, "content": _BODY}},
)
async def write(request: Request) -> Response:
    """Prometheus remote write 1.0. Series that cannot be taken are dropped and counted in /metrics."""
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
    await receiving.take(request.scope["worker"], request.scope["selection"], found, Faults())
    return Response(status_code=204)
