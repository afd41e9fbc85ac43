"""PagerDuty, by its Events API v2. An alarm's id ties its events to one alert."""

import json

from calibration.online import Json
from service.config import Sink
from service.delivery import wording
from service.delivery.post import Kind, Request

_LONGEST_SUMMARY, _LONGEST_SOURCE = 1024, 255  # characters
_MOST_MEMBERS = 20
_DETAILS = ("target", "value", "latest", "peak", "baseline", "size", "rarity", "labels")


def request(sink: Sink, events: list[Json], now: float) -> Request:
    (alarm,) = (event["data"] for event in events)
    body = {"routing_key": sink.key, "dedup_key": alarm["id"]}
    body |= {"event_action": "resolve"} if alarm["resolution"] else _trigger(alarm)
    return Request(sink.url, json.dumps(body).encode(), {})


def _trigger(alarm: Json) -> Json:
    details = {name: alarm.get(name) for name in _DETAILS} | {
        "began": alarm["change_timestamp"],
        "members": alarm.get("members", [])[:_MOST_MEMBERS],
        "annotations": [wording.quote(each) for each in alarm["annotations"]],
    }
    return {
        "event_action": "trigger",
        "payload": {
            "summary": wording.clipped(alarm["summary"], _LONGEST_SUMMARY),
            "source": wording.clipped(alarm["stream"], _LONGEST_SOURCE),
            "severity": alarm.get("severity", "warning"),
            "timestamp": alarm["raised_at"],
            "custom_details": {k: v for k, v in details.items() if v not in (None, [], {})},
        },
        "client": "Tocsin",
        "client_url": alarm["url"],
    }


KIND = Kind(request)
