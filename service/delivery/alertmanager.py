"""Prometheus Alertmanager, by its v2 API."""

import json
import re
from urllib.parse import urlsplit

from service.config import Sink
from service.delivery.post import Request
from service.monitor.alarms import rfc3339
from service.monitor.stream import Json

# Alertmanager forgets its alerts on a restart, and ends one that is not repeated.
REPEAT_SECONDS = 30.0
_LIFETIME_SECONDS = 300.0
_PATH = "/api/v2/alerts"
_NUMBERS = ("value", "baseline", "size", "statistic", "threshold")


def request(sink: Sink, event: Json, now: float) -> Request:
    return request_for(sink, [event["data"]], now)


def request_for(sink: Sink, alarms: list[Json], now: float) -> Request:
    parts = urlsplit(sink.url)
    url = parts._replace(path=parts.path.rstrip("/").removesuffix(_PATH) + _PATH).geturl()
    return Request(url, json.dumps([_alert(alarm, now) for alarm in alarms]).encode(), {})


def _alert(alarm: Json, now: float) -> Json:
    own = {"alertname": "TocsinAlarm", "stream": alarm["stream"], "target": alarm["target"]}
    labels = {}
    for name, value in alarm["labels"].items():
        portable = (
            "metric" if name == "__name__" else re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)
        )
        labels[f"exported_{portable}" if portable in own else portable or "_"] = value
    notes = {name: f"{alarm[name]:.6g}" for name in _NUMBERS if alarm[name] is not None}
    notes |= {"summary": alarm["summary"], "id": alarm["id"], "began": alarm["change_timestamp"]}
    ended = alarm["resolution"]
    return {
        "labels": labels | own,
        "annotations": notes | ({"resolution": ended["reason"]} if ended else {}),
        "startsAt": alarm["raised_at"],
        "endsAt": rfc3339(round(now, 3) if ended else round(now) + _LIFETIME_SECONDS),
        "generatorURL": alarm["url"],
    }
