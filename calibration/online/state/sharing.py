"""A closed loop that keeps a shared level on any data, by holding back brief alarms.

A bar on rarity starts at each stream's own level. Every brief alarm that passes it raises it tenfold, and
it falls tenfold in each period of the shared level. This is quantile tracking (Gibbs and Candès 2021).
A lasting change passes it by, and so does an alarm that is FAR_RARER powers of ten over its level.

So in n periods the other brief alarms come on at most n + FAR_RARER + 1 occasions: each raises the bar by
one, it falls by n in all, and it is under FAR_RARER whenever one passes.
"""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from calibration.online.state.alarms import number
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Event, Step, Stream
from calibration.terms.spec import LARGEST_ARL0

FAR_RARER = 6.0
# Alarms within this many seconds of a first are one occasion.
TOGETHER = 300.0


class Bar(NamedTuple):
    """In powers of ten over a stream's level: where the bar stood when an occasion began `at` a time."""

    period: float
    at: float = -math.inf
    stood: float = 0.0

    @classmethod
    def after(cls, times: Iterable[float], period: float) -> "Bar":
        """The bar after alarms that count against the level, at these times."""
        bar = cls(period)
        for time in sorted(times):
            bar = bar.passed(time)
        return bar

    def height(self, time: float) -> float:
        if time - self.at <= TOGETHER:
            return self.stood
        return min(max(self.stood + 1 - (time - self.at) / self.period, 0.0), FAR_RARER)

    def passed(self, time: float) -> "Bar":
        return self if time - self.at <= TOGETHER else Bar(self.period, time, self.height(time))

    def holds(self, alarm: Json, arl0: float, time: float) -> bool:
        bar = min(arl0 * 10 ** self.height(time), LARGEST_ARL0)
        return is_brief(alarm) and bool(self.height(time) and alarm["rarity"] < bar)


def is_brief(alarm: Json) -> bool:
    """Whether it may be a false alarm: it is on values, and is not lasting, critical or confirmed."""
    return (
        bool(alarm.get("rarity"))
        and not alarm["lasting"]
        and alarm.get("verdict") != "true"
        and alarm.get("severity") != "critical"
    )


def held_in_turn(alarms: Iterable[tuple[Json, float]], period: float) -> None:
    """Mark those that the bar holds, among timed alarms that each come with their stream's arl0."""
    bar = Bar(period)
    timed = [(datetime.fromisoformat(a["timestamp"]).timestamp(), a, arl0) for a, arl0 in alarms]
    for time, alarm, arl0 in sorted(timed, key=lambda each: each[0]):
        if bar.holds(alarm, arl0, time):
            alarm["held"] = True
        elif is_brief(alarm):
            bar = bar.passed(time)


def screened(before: Profile, step: Step, bar: Bar, now: float) -> Step:
    """A step with its alarms held as the bar asks. One that was held is raised once it passes."""
    assert step.stream is not None
    profile, was = step.stream.profile, before.incident
    latest = {
        alarm["id"]: alarm for alarm in [*(e.alarm for e in step.events), profile.incident] if alarm
    }
    told = was["id"] if was and not was.get("held") else None
    held = {
        key
        for key, alarm in latest.items()
        if key != told and bar.holds(alarm, profile.fit.arl0, now)
    }

    def marked(alarm: Json) -> Json:
        plain = {name: value for name, value in alarm.items() if name != "held"}
        return plain | {"held": True} if alarm["id"] in held else plain

    # One that sinks have not heard of is raised as it is now, so it has nothing to escalate from.
    untold = was["id"] if was and was.get("held") else None
    known = (e for e in step.events if e.type != "alarm.escalated" or e.alarm["id"] != untold)
    events = [event._replace(alarm=marked(event.alarm)) for event in known]
    if was and was.get("held") and was["id"] not in held:
        released = marked(latest[was["id"]]) | {"resolution": None}
        events.insert(0, Event("alarm.raised", number(was), released))
    if profile.incident:
        profile = profile.with_alarms(incident=marked(profile.incident))
    step.events, step.stream = (
        tuple(events),
        Stream(profile, step.stream.state, step.stream.program),
    )
    step.answer.alarms[:] = [event.alarm for event in events if event.type == "alarm.raised"]
    return step
