"""Windows in which streams and groups raise nothing and learn nothing."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from calibration.online import Json, Profile, rfc3339
from service.matching import Matcher
from service.memo import Memo
from service.observations import Floats, title

_REMEMBERED = 200_000
_NO_SPANS = np.empty((0, 2))


@dataclass(frozen=True)
class Window:
    """From `start` up to `end`, by the observations' times. It covers what has one of the names in
    `streams`, if any are given, and fits the `labels` and the `selector`."""

    id: str
    start: float
    end: float
    created: float
    streams: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    reason: str = ""
    selector: str = ""

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher.requested(self.streams, self.labels, self.selector)

    def covers(self, profile: Profile) -> bool:
        return self._matcher.covers(title(profile.name), profile.labels)

    def described(self) -> Json:
        times = {name: rfc3339(getattr(self, name)) for name in ("start", "end")}
        return {
            "id": self.id,
            **times,
            "streams": self.streams,
            "labels": self.labels,
            "selector": self.selector,
            "reason": self.reason,
        }


class Schedule:
    """The windows in force. Each stream is matched against them once."""

    def __init__(self, windows: list[Window]) -> None:
        self.windows = windows
        self._spans = Memo[tuple[str, str], Floats](_REMEMBERED)

    def of(self, profile: Profile) -> list[Window]:
        return [window for window in self.windows if window.covers(profile)]

    def spans(self, profile: Profile) -> Floats | None:
        """A row (start, end) for each of a stream's windows, or None."""
        key = profile.name, profile.epoch
        if (spans := self._spans.get(key)) is None:
            found = [(window.start, window.end) for window in self.of(profile)]
            spans = self._spans.keep(key, np.array(found) if found else _NO_SPANS)
        return spans if len(spans) else None

    def during(self, times: Floats, now: float) -> bool:
        """Whether any stream's window may hold one of these times."""
        first, last = (times.min(), times.max()) if self.windows and len(times) else (now, now)
        return any(window.start <= last and window.end > first for window in self.windows)

    def touching(self, profile: Profile, times: Floats, now: float) -> Floats | None:
        """Those of its spans that a batch may reach. With no times, values are stamped `now`."""
        if not self.windows or (spans := self.spans(profile)) is None:
            return None
        # A group's open rows are a little older than the samples that close them.
        first, last = (
            (times.min() - 3600 * profile.is_group, times.max()) if len(times) else (now, now)
        )
        spans = spans[(spans[:, 0] <= last) & (spans[:, 1] > first)]
        return spans if len(spans) else None
