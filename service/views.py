"""Statuses and alarms with their links to the page."""

from urllib.parse import urlencode

from calibration import online
from calibration.online import Json, Stream


def linked(alarm: Json, address: str) -> Json:
    kind = "group" if "group" in alarm else "stream"
    return alarm | {"url": f"{address}/#{urlencode({kind: alarm['stream'], 'alarm': alarm['id']})}"}


def status(stream: Stream, baseline: float | None, address: str) -> Json:
    shown = online.status(stream, baseline)
    return shown | {"alarm": linked(shown["alarm"], address)} if shown["alarm"] else shown
