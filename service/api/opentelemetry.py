"""The receiver for OTLP over HTTP. Its senders retry 503, and drop a request on any other refusal."""

from functools import partial

from fastapi import APIRouter, Request, Response
from google.protobuf import json_format
from google.protobuf.message import Message
from google.rpc.status_pb2 import Status
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceResponse,
)

from service.api import incoming, schemas
from service.api.problems import RETRY
from service.errors import TocsinError, UnsupportedError
from service.intake import otlp, otlp_messages
from service.jobs import cumulative, receiving

router = APIRouter(tags=["ingest"])

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"
_ENCODINGS = {_PROTOBUF: otlp_messages.PROTOBUF, _JSON: otlp_messages.JSON}
_BODY = schemas.body(
    {_PROTOBUF: ({"type": "string", "format": "binary"}, {}), _JSON: ({"type": "object"}, {})}
)


@router.post("/v1/metrics", openapi_extra=_BODY)
async def export_metrics(request: Request) -> Response:
    """OTLP over HTTP. Points that cannot be taken are counted and named in `partial_success`."""
    worker, selection = request.scope["worker"], request.scope["selection"]
    kind = incoming.header(request, b"content-type").partition(";")[0].strip().lower()
    try:
        if kind not in _ENCODINGS:
            raise UnsupportedError(f"Send Content-Type: {_PROTOBUF}, or {_JSON}.")
        body = await incoming.inflated(request, otlp.LARGEST)
        found = await incoming.parsed(request, partial(otlp.read, encoding=_ENCODINGS[kind]), body)
        if found.cumulative:
            await cumulative.add_samples(worker, selection, found)
        await receiving.take(worker, selection, found.samples.written(otlp.PROTOCOL), found.faults)
    except TocsinError as error:
        status = 400 if error.status == 422 else error.status
        return _answer(Status(message=str(error)), kind, status)
    done = ExportMetricsServiceResponse()
    if found.faults.count:
        done.partial_success.rejected_data_points = found.faults.count
        done.partial_success.error_message = str(found.faults)
    return _answer(done, kind, 200)


def _answer(message: Message, kind: str, status: int) -> Response:
    headers = RETRY if status == 503 else None
    if kind == _PROTOBUF:
        return Response(message.SerializeToString(), status, headers, _PROTOBUF)
    return Response(json_format.MessageToJson(message, indent=None), status, headers, _JSON)
