"""A stream to which nothing comes: its silence alarm, its going away, and its expiry."""

import math
from dataclasses import dataclass

from calibration import online
from calibration.formats import Tally
from calibration.online import Step, Stream

# A slow series is not idle until it has missed this many values.
_MISSED = 10


@dataclass(frozen=True)
class Lifetimes:
    """Seconds for a series of remote write: until its incident ends after a stale marker, until it is
    gone with no marker, and from then until it is deleted."""

    stale: float = math.inf
    idle: float = math.inf
    expire: float = math.inf

    def idle_after(self, usual_gap: float) -> float:
        return max(self.idle, _MISSED * usual_gap)


def deadline(stream: Stream, lifetimes: Lifetimes) -> float | None:
    """When `check` next has something to do, if nothing more comes."""
    soonest = min(_deadlines(stream, stream.tally, lifetimes))
    return soonest if soonest < math.inf else None


def _deadlines(stream: Stream, tally: Tally, lifetimes: Lifetimes) -> tuple[float, float, float]:
    profile = stream.profile
    silent = gone = expired = math.inf
    if profile.options.silence and not (profile.alarms.silent or profile.alarms.announced):
        silent = tally.last_seen + profile.options.silence
    silent = min(silent, online.escalation_due(profile))
    if profile.absent_since is not None:
        gone = (
            profile.absent_since + lifetimes.stale
            if profile.incident or profile.alarms.outside
            else math.inf
        )
        expired = profile.absent_since + lifetimes.expire
    elif profile.remote:
        gone = tally.last_sent + lifetimes.idle_after(tally.usual_gap)
    return (
        silent,
        gone,
        tally.last_sent + profile.options.expire if profile.options.expire else expired,
    )


def check(stream: Stream, lifetimes: Lifetimes, now: float) -> Step:
    """Do the first thing that is due."""
    silent, gone, expired = _deadlines(stream, stream.tally, lifetimes)
    if now >= expired:
        return online.delete(stream, now)
    if now >= gone:
        return online.gone(stream, now)
    return online.silenced(stream, now) if now >= silent else Step(stream)
