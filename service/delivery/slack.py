"""A Slack incoming webhook."""

import html
import json

from calibration.online import Json
from service.config import Sink
from service.delivery import wording
from service.delivery.post import Kind, Request

# Slack cuts a text at 40,000 characters, and takes about one message a second.
_LONGEST_BYTES, _PAUSE_SECONDS = 40_000, 1.0


def request(sink: Sink, events: list[Json], now: float) -> Request:
    text = "\n".join(
        _escaped(line.text) + (f" <{_escaped(line.url)}|Open in Tocsin>" if line.url else "")
        for line in wording.lines(events)
    )
    return Request(sink.url, json.dumps({"text": text}, ensure_ascii=False).encode(), {})


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)


KIND = Kind(request, streams_at_once=1, pause_seconds=_PAUSE_SECONDS, chat_bytes=_LONGEST_BYTES)
