"""Answers for a Receiver that refuse what PagerDuty and Teams are documented to refuse."""

import json
import time
from collections import deque

KEY = "0123456789abcdef0123456789abcdef"


def pagerduty(body):
    payload = body.get("payload", {})
    valid = body.get("routing_key") == KEY and 0 < len(body.get("dedup_key", "")) <= 255
    if body.get("event_action") != "resolve":
        valid = (
            valid
            and body.get("event_action") == "trigger"
            and 0 < len(payload.get("summary", "")) <= 1024
            and payload.get("source")
            and payload.get("severity") in ("critical", "error", "warning", "info")
        )
    return 202 if valid else 400, {}


def teams():
    times = deque([0.0] * 4, maxlen=4)

    def answer(body):
        if time.monotonic() - times[0] < 1:
            return 429, {}
        times.append(time.monotonic())
        if len(json.dumps(body, ensure_ascii=False).encode()) > 28_000:
            return 413, {}
        (attachment,) = body["attachments"]
        found = attachment["contentType"], *map(attachment["content"].get, ("type", "version"))
        valid = found == ("application/vnd.microsoft.card.adaptive", "AdaptiveCard", "1.2")
        return 202 if valid and body["type"] == "message" else 400, {}

    return answer


def text_of(message):
    """What a reader of Slack or Teams sees."""
    if "text" in message:
        return message["text"]
    blocks = message["attachments"][0]["content"]["body"]
    return "\n".join("".join(run["text"] for run in block["inlines"]) for block in blocks)
