"""The receiver for Prometheus remote write. Each series becomes a self-calibrating stream."""

import logging

from fastapi import APIRouter, Request, Response

from service.api import incoming
from service.config import Config
from service.errors import BadInputError, TocsinError, UnsupportedError
from service.intake import remote_write
from service.intake.remote_write import Key, Series
from service.jobs import changes
from service.jobs.worker import Worker
from service.monitor.settings import Settings
from service.observations import stream_name

log = logging.getLogger(__name__)
router = APIRouter(tags=["ingest"])

_COUNTERS = ("_total", "_count", "_sum", "_bucket")
# Watching these would let an alarm cause the next.
_OWN = ("tocsin_", "tocsin:", "ALERTS")
_REMEMBERED = 200_000
_BODY = {"application/x-protobuf": {"schema": {"type": "string", "format": "binary"}}}


class Selection:
    """Which stream each series is, or why it is none. Prometheus sends the same ones all day."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._known: dict[Key, tuple[str, str]] = {}
        self.warned = False

    def of(self, key: Key) -> tuple[str, str]:
        """The series' stream name and '', or '' and the reason to drop it."""
        if (found := self._known.get(key)) is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            found = self._decide(key)
            if found[1] != "invalid":  # which may be of any size
                self._known[key] = found
        return found

    def settings(self, series: Series) -> Settings | None:
        counter = series.labels.get("__name__", "").endswith(_COUNTERS)
        return self._config.settings_for(series.name, series.labels, counter)

    def _decide(self, key: Key) -> tuple[str, str]:
        try:
            series = remote_write.identify(key)
            stream_name(series.name)
        except BadInputError:
            return "", "invalid"
        if series.name.startswith(_OWN):
            return "", "own_metric"
        return (series.name, "") if self.settings(series) else ("", "not_selected")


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
    body = await incoming.raw_body(request, remote_write.LARGEST)
    batches, keys = {}, {}
    for key, batch in (await incoming.parsed(request, remote_write.read, body)).items():
        name, reason = selection.of(key)
        if reason or name in batches:
            worker.meters.dropped(reason or "invalid", len(batch.values))
        else:
            batches[name], keys[name] = batch, key

    def origin(name: str) -> tuple[dict[str, str], Settings | None]:
        series = remote_write.identify(keys[name])
        return series.labels, selection.settings(series)

    limits = worker.config.limits
    starting = changes.Starter(
        origin, min(limits.streams, limits.remote_write_streams), "limits.remote_write_streams"
    )
    for batch, answer in zip(
        batches.values(), await changes.observe(worker, batches, starting), strict=True
    ):
        if isinstance(answer, TocsinError):
            worker.meters.dropped("stream_limit", len(batch.values))
            if not selection.warned:
                log.warning("Remote write is dropping new series. %s", answer)
                selection.warned = True
    return Response(status_code=204)
