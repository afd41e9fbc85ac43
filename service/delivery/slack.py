"""A Slack incoming webhook."""

import html
import json

from calibration.online import Json
from service.config import Sink
from service.delivery.post import Kind, Request

_ENDINGS = {
    "recovered": "is back to normal",
    "superseded": "has changed again",
    "new_baseline": "has settled at a new baseline",
    "reset": "was reset",
    "recalibrated": "was recalibrated",
    "deleted": "was deleted",
    "dismissed": "was a false alarm",
    "gone": "has gone away",
}


def request(sink: Sink, event: Json, now: float) -> Request:
    alarm, ended = event["data"], event["data"]["resolution"]
    if ended:
        text = f"Resolved: {alarm['stream']} {_ENDINGS[ended['reason']]}."
    else:
        text = f"Alarm: {alarm['summary']}, since {alarm['change_timestamp']}."
    link = html.escape(alarm["url"], quote=False)
    message = {"text": f"{html.escape(text, quote=False)} <{link}|Open in Tocsin>"}
    return Request(sink.url, json.dumps(message).encode(), {})


# Slack takes about one message a second.
KIND = Kind(request, streams_at_once=1, pause_seconds=1.0)
