"""Statuses and alarms with their links to the page."""

import time
from urllib.parse import urlencode

from calibration import online
from calibration.online import Json, Stream

_STALE_SECONDS = 3600.0


def linked(alarm: Json, address: str) -> Json:
    kind = "group" if "group" in alarm else "stream"
    url = f"{address}/#{urlencode({kind: alarm['stream'], 'alarm': alarm['id']})}"
    return alarm | {"annotations": alarm.get("annotations", []), "url": url}


def is_stale(stream: Stream) -> bool:
    """Whether it would seem well, though its last value is over an hour and ten of its intervals old."""
    tally, interval = stream.tally, stream.profile.fit.interval or 0.0
    old = time.time() - tally.last_time > max(_STALE_SECONDS, 10 * (interval or tally.usual_gap))
    return old and stream.profile.status in ("ok", "learning")


def status(stream: Stream, baseline: float | None, address: str) -> Json:
    shown: Json = {**online.status(stream, baseline), "stale": bool(address) and is_stale(stream)}
    return shown | {"alarm": linked(shown["alarm"], address)} if shown["alarm"] else shown
