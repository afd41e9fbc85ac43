"""Events in plain words, for the sinks that people read. Each sink escapes them in its own way."""

import math
from collections import defaultdict
from typing import NamedTuple

from calibration.online import Json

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
# In one message: the events that are told in full, and the annotations that are quoted.
_IN_FULL, _MOST_QUOTED = 10, 5
# In characters. With these, a message of one event fits any chat.
_LONGEST_SUMMARY, _LONGEST_QUOTE = 1200, 300


class Line(NamedTuple):
    text: str
    url: str | None = None


def clipped(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def quote(annotation: Json) -> str:
    """On one line, so that a user's text cannot pass for a line of ours."""
    by = f" by {annotation['by']}" if annotation["by"] else ""
    comment = f" ({annotation['comment']})" if annotation["comment"] else ""
    said = f"{annotation['text']}{comment}"
    return " ".join(
        f"{annotation['kind'].title()}{by} at {annotation['timestamp']}: {said}".split()
    )


def urgency(event: Json) -> tuple[bool, float]:
    """Sorts open alarms before ended ones, and the rarest first. A broken bound counts as the rarest."""
    alarm = event["data"]
    rarity = math.inf if alarm["rule"] == "bounds" else alarm.get("rarity") or 0.0
    return bool(alarm["resolution"]), -rarity


def lines(events: list[Json]) -> list[Line]:
    """One message. The first events are told in full, and the streams of the others are named."""
    told = [Line(_sentence(event), event["data"]["url"]) for event in events[:_IN_FULL]]
    others = defaultdict[str, list[str]](list)
    for alarm in (event["data"] for event in events[_IN_FULL:]):
        if ended := alarm["resolution"]:
            state = f"resolved ({ended['reason'].replace('_', ' ')})"
        else:
            state = "critical" if alarm.get("severity") == "critical" else "in alarm"
        others[state].append(alarm["stream"])
    named = (
        Line(f"{len(names)} more {state}: {', '.join(names)}") for state, names in others.items()
    )
    return [*told, *_quotes(events), *named]


def _sentence(event: Json) -> str:
    alarm = event["data"]
    if ended := alarm["resolution"]:
        return f"Resolved: {alarm['stream']} {_ENDINGS[ended['reason']]}."
    said = f"{clipped(alarm['summary'], _LONGEST_SUMMARY)}, since {alarm['change_timestamp']}."
    if event["type"] == "alarm.escalated":
        latest = (
            "" if alarm.get("latest") is None else f" The latest value is {alarm['latest']:.6g}."
        )
        return f"An alarm has become critical: {said}{latest}"
    return f"{'Critical alarm' if alarm.get('severity') == 'critical' else 'Alarm'}: {said}"


def _quotes(events: list[Json]) -> list[Line]:
    """The annotations of the open alarms, each once: users' notes first, and the latest first."""
    alarms = (event["data"] for event in events if not event["data"]["resolution"])
    found = {each["id"]: each for alarm in alarms for each in alarm.get("annotations", ())}
    ranked = sorted(
        found.values(), key=lambda a: (a["kind"] == "note", a["timestamp"]), reverse=True
    )
    quoted = [Line(clipped(quote(each), _LONGEST_QUOTE)) for each in ranked[:_MOST_QUOTED]]
    more = len(ranked) - _MOST_QUOTED
    return quoted + [Line(f"Annotations not shown: {more}.")] * (more > 0)
