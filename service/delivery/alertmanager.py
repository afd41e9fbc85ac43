"""Prometheus Alertmanager, by its v2 API."""

import json
import re
from datetime import datetime
from urllib.parse import urlsplit

from calibration.online import Json, rfc3339
from service.config import Sink
from service.delivery import wording
from service.delivery.post import Kind, Reminder, Request

# Alertmanager tells nobody of an alert that ends within its `group_wait`. An end that comes this late may be
# right behind its start in a backlog, so the alert is left firing for as long again.
_LATE_SECONDS = 60.0
_PATH = "/api/v2/alerts"
_NUMBERS = ("value", "latest", "peak", "baseline", "size", "statistic", "threshold")


def request(sink: Sink, events: list[Json], now: float) -> Request:
    (event,) = events
    ended = [warning_of(event["data"])] if event["type"] == "alarm.escalated" else []
    return request_for(sink, [*ended, event["data"]], now)


def warning_of(alarm: Json) -> Json:
    """The warning that ended when an alarm became critical. Its labels make it another alert."""
    resolution = {"reason": "escalated", "resolved_at": alarm["critical_at"]}
    return alarm | {"severity": "warning", "critical_at": None, "resolution": resolution}


def request_for(sink: Sink, alarms: list[Json], now: float) -> Request:
    parts = urlsplit(sink.url)
    url = parts._replace(path=parts.path.rstrip("/").removesuffix(_PATH) + _PATH).geturl()
    return Request(url, json.dumps([_alert(alarm, now) for alarm in alarms]).encode(), {})


def _alert(alarm: Json, now: float) -> Json:
    own = {"alertname": "TocsinAlarm", "stream": alarm["stream"], "target": alarm["target"]}
    own |= {"group": alarm["group"]} if "group" in alarm else {}
    # Other alerts keep the labels that routes and silences already match.
    own |= {"severity": alarm["severity"]} if "critical_at" in alarm else {}
    began = alarm.get("critical_at") or alarm["raised_at"]
    labels = {}
    for name, value in alarm["labels"].items():
        portable = (
            "metric" if name == "__name__" else re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)
        )
        labels[f"exported_{portable}" if portable in own else portable or "_"] = value
    notes = {name: f"{alarm[name]:.6g}" for name in _NUMBERS if alarm.get(name) is not None}
    notes |= {"summary": alarm["summary"], "id": alarm["id"], "began": alarm["change_timestamp"]}
    if members := alarm.get("members"):
        lines = (f"{m['stream']}: {m['value']:.6g}, expected {m['baseline']:.6g}" for m in members)
        notes["members"] = "\n".join(lines)
    if annotations := alarm.get("annotations"):
        notes["annotations"] = "\n".join(map(wording.quote, annotations))
    ended = alarm["resolution"]
    alert = {
        "labels": labels | own,
        "annotations": notes | ({"resolution": ended["reason"]} if ended else {}),
        "startsAt": began,
        "generatorURL": alarm["url"],
    }
    # An open alarm states no end: Alertmanager would prefer it to a real end just ahead of its clock.
    if ended:
        end = max(datetime.fromisoformat(t).timestamp() for t in (began, ended["resolved_at"]))
        alert["endsAt"] = rfc3339(
            round(now + _LATE_SECONDS if now - end > _LATE_SECONDS else end, 3)
        )
    return alert


# Alertmanager forgets its alerts on a restart, and ends one that is not repeated.
KIND = Kind(request, reminder=Reminder(request_for, seconds=30.0))
