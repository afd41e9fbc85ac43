"""The receiver for InfluxDB's line protocol, versions 1 and 2, and what their clients ask on connecting."""

import re
import time
from functools import partial
from importlib.metadata import version
from urllib.parse import parse_qs

from fastapi import APIRouter, Request, Response

from service.api import incoming, schemas
from service.api.problems import RETRY, answer
from service.errors import TocsinError
from service.intake import limits, line_protocol
from service.jobs import receiving

router = APIRouter(tags=["ingest"])

_PRECISION = {"name": "precision", "in": "query", "schema": {"type": "string", "default": "ns"}}
_LINES = schemas.body({"text/plain": ({"type": "string"}, {})}) | {"parameters": [_PRECISION]}
_VERSION = {"x-influxdb-build": "Tocsin", "x-influxdb-version": version("tocsin")}
_CODES = {
    400: "invalid",
    413: "request too large",
    415: "unsupported media type",
    503: "unavailable",
}
_LONGEST_QUERY = 4096


@router.post("/write", status_code=204, openapi_extra=_LINES, name="write_lines_v1")
@router.post("/api/v2/write", status_code=204, openapi_extra=_LINES)
async def write_lines(request: Request) -> Response:
    """InfluxDB's line protocol. Bad lines get 400 and are named, once all the others are stored."""
    worker, precision = request.scope["worker"], request.query_params.get("precision", "")
    try:
        body = await incoming.inflated(request, limits.INGEST_BYTES)
        read = partial(line_protocol.read, precision=precision, now=time.time())
        written, texts, faults = await incoming.parsed(request, read, body)
        await receiving.take(worker, request.scope["selection"], written, faults)
    except TocsinError as error:
        return _refusal(400 if error.status == 422 else error.status, str(error))
    if texts:
        worker.counters.dropped("text", texts)
    if faults.count:  # clients know by these first words that they must not send it again
        return _refusal(400, f"partial write: {faults} dropped={faults.count}")
    return Response(status_code=204)


@router.api_route("/query", methods=["GET", "POST"], include_in_schema=False)
async def influx_query(request: Request) -> Response:
    """Clients of version 1 create their database, or list the databases, before they write."""
    form = parse_qs((await incoming.raw_body(request, _LONGEST_QUERY)).decode(errors="replace"))
    query = request.query_params.get("q") or form.get("q", [""])[0]
    if re.match(r"\s*create\s+database\s", query, re.IGNORECASE):
        return answer({"results": [{"statement_id": 0}]})
    if re.match(r"\s*show\s+databases\b", query, re.IGNORECASE):
        listed = {"name": "databases", "columns": ["name"], "values": [["tocsin"]]}
        return answer({"results": [{"statement_id": 0, "series": [listed]}]})
    return _refusal(400, "Tocsin takes writes, but answers no queries. Read /v1/streams instead.")


@router.api_route("/ping", methods=["GET", "HEAD"], include_in_schema=False)
async def influx_ping(_: Request) -> Response:
    return Response(status_code=204, headers=_VERSION)


@router.get("/health", include_in_schema=False)
async def influx_health(_: Request) -> Response:
    return answer({"name": "tocsin", "status": "pass", "version": _VERSION["x-influxdb-version"]})


def _refusal(status: int, message: str) -> Response:
    """Version 1 reads `error`, and version 2 `code` and `message`."""
    body = {"code": _CODES.get(status, "invalid"), "message": message, "error": message}
    response = answer(body, status)
    response.headers.update(RETRY if status == 503 else {})
    return response
