"""Users' notes and the service's own record, and which of them an alarm quotes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Literal

from msgspec import structs

from calibration.online import Intake, Json, Profile, Step, rfc3339
from service.matching import Matcher

Kind = Literal[
    "note", "calibration", "edit", "reload", "verdict", "withdrawal", "maintenance", "deletion"
]

# An alarm looks back from its onset for this long, or for two of its stream's intervals if longer.
_LEAD_SECONDS = 900.0
_MOST_QUOTED = 10
_WILDCARDS = frozenset("*?[")


@dataclass(frozen=True)
class Annotation:
    """With no streams, labels or selector it is about everything."""

    id: str
    kind: Kind
    text: str
    timestamp: float
    created: float
    streams: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    selector: str = ""
    by: str | None = None
    comment: str | None = None

    @cached_property
    def names(self) -> frozenset[str]:
        """The only streams that it can be about, or none if it does not name them all.

        Only a note or a window has wildcards. Elsewhere a `*` is part of a stream's name.
        """
        wild = self.kind in ("note", "maintenance") and _WILDCARDS & set("".join(self.streams))
        return frozenset(() if wild else self.streams)

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher.requested(self.streams, self.labels, self.selector)

    @property
    def position(self) -> tuple[float, str]:
        return self.timestamp, self.id

    def quoted(self) -> Json:
        said = {name: getattr(self, name) for name in ("id", "kind", "text", "by", "comment")}
        return said | {"timestamp": rfc3339(self.timestamp)}

    def described(self) -> Json:
        about = {"streams": self.streams, "labels": self.labels, "selector": self.selector}
        return self.quoted() | about | {"created_at": rfc3339(self.created)}


class Index:
    """Annotations by the stream that they name, so that a stream need not be tried against them all."""

    def __init__(self) -> None:
        # Under "" are those that do not name their streams.
        self._by_name: dict[str, dict[str, Annotation]] = {}

    def add(self, annotation: Annotation) -> None:
        for name in annotation.names or ("",):
            self._by_name.setdefault(name, {})[annotation.id] = annotation

    def remove(self, annotation: Annotation) -> None:
        for name in annotation.names or ("",):
            del self._by_name[name][annotation.id]
            if not self._by_name[name]:
                del self._by_name[name]

    def of(
        self, name: str, labels: Mapping[str, str], start: float, end: float
    ) -> list[Annotation]:
        """A stream's from `start` to `end`, oldest first."""
        found = (
            each
            for key in {name, ""}
            for each in self._by_name.get(key, {}).values()
            if start <= each.timestamp <= end and each.matcher.covers(name, labels)
        )
        return sorted(found, key=lambda each: each.position)

    def quoted_by(self, alarm: Json, interval: float) -> list[Json]:
        """The latest up to the alarm, oldest first. If there are too many, notes are preferred."""
        onset, end = (
            datetime.fromisoformat(alarm[name]).timestamp()
            for name in ("change_timestamp", "timestamp")
        )
        start = min(onset, end) - max(_LEAD_SECONDS, 2 * interval)
        found = self.of(alarm["stream"], alarm["labels"], start, end)
        kept = sorted(found, key=lambda each: each.kind == "note")[-_MOST_QUOTED:]
        return [each.quoted() for each in sorted(kept, key=lambda each: each.position)]


def annotate(step: Step, index: Index) -> None:
    """Give the alarms that a step raises their annotations, wherever the step holds them."""
    if step.stream is None:
        return
    profile: Profile = step.stream.profile
    quotes = {
        event.alarm["id"]: found
        for event in step.events
        if event.type == "alarm.raised" and "annotations" not in event.alarm
        if (found := index.quoted_by(event.alarm, profile.fit.interval or 0.0))
    }
    if not quotes:
        return

    def marked(alarm: Json) -> Json:
        return alarm | {"annotations": quotes[alarm["id"]]} if alarm["id"] in quotes else alarm

    still_open = {
        kind: marked(alarm)
        for kind in ("incident", "silent", "outside")
        if (alarm := getattr(profile.alarms, kind))
    }
    step.stream = structs.replace(step.stream, profile=profile.with_alarms(**still_open))
    step.events = tuple(event._replace(alarm=marked(event.alarm)) for event in step.events)
    if type(step.answer) is Intake:
        step.answer.alarms[:] = map(marked, step.answer.alarms)
