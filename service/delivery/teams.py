"""A Microsoft Teams webhook, which takes an adaptive card."""

import json

from calibration.online import Json
from service.config import Sink
from service.delivery import wording
from service.delivery.post import Kind, Request

# Teams takes a message of up to 28 KB, and about four a second.
_LONGEST_BYTES, _PAUSE_SECONDS = 28_000, 0.3


def request(sink: Sink, events: list[Json], now: float) -> Request:
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [_block(line) for line in wording.lines(events)],
    }
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    message = {"type": "message", "attachments": [attachment]}
    return Request(sink.url, json.dumps(message, ensure_ascii=False).encode(), {})


def _block(line: wording.Line) -> Json:
    """A TextRun is shown as it is. A TextBlock would read users' text as Markdown."""
    runs: list[Json] = [{"type": "TextRun", "text": line.text}]
    if line.url:
        action = {"type": "Action.OpenUrl", "url": line.url}
        runs.append({"type": "TextRun", "text": " Open in Tocsin", "selectAction": action})
    return {"type": "RichTextBlock", "inlines": runs}


KIND = Kind(request, streams_at_once=1, pause_seconds=_PAUSE_SECONDS, chat_bytes=_LONGEST_BYTES)
