"""A webhook, signed as Standard Webhooks describes."""

import json
from datetime import UTC, datetime

from standardwebhooks.webhooks import Webhook

from calibration.online import Json
from service.config import Sink
from service.delivery.post import Kind, Request
from service.store.outbox import event_id


def request(sink: Sink, events: list[Json], now: float) -> Request:
    (event,) = events
    body, moment = json.dumps(event, separators=(",", ":")), int(now)
    headers = {"webhook-id": event_id(event), "webhook-timestamp": str(moment)}
    if sink.secret:
        signed_at = datetime.fromtimestamp(moment, UTC)
        headers["webhook-signature"] = Webhook(sink.secret).sign(event_id(event), signed_at, body)
    return Request(sink.url, body.encode(), headers)


KIND = Kind(request)
