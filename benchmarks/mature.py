"""Streams and groups that have calibrated themselves on a daily cycle, and the values that they expect."""

import zlib
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np

from calibration.online.state.batches import group_key
from calibration.online.state.profile import Refits
from calibration.online.state.schedule import LONGEST_WAIT
from calibration.online.state.stream import Step, Stream
from service.observations import Floats
from tests.rig.live import Live

# At one a minute: five weeks for a stream, and three days for a group.
STREAM_AGE, GROUP_AGE, MEMBERS = 35 * 1440, 3 * 1440, 1000
_START = 1.6e9
_random = np.random.default_rng(0)


def names(count: int, job: str = "api") -> list[str]:
    return [f'latency{{instance="{i:06}",job="{job}"}}' for i in range(count)]


def values(times: Floats) -> Floats:
    """In-control values at these times, with three decimals."""
    return _random.normal(120 + 40 * np.sin(2 * np.pi * times / 86400), 8).round(3)


class Clock:
    """The minutes that some streams have not yet been sent."""

    def __init__(self, age: int = STREAM_AGE) -> None:
        self.next = age

    def take(self, count: int) -> Floats:
        self.next += count
        return _START + 60.0 * np.arange(self.next - count, self.next)

    def back(self, count: int) -> None:
        self.next -= count


def stored(live: Live) -> Step:
    model = live.model
    return Step(
        live.stream,
        history=bytes(live.records),
        settings=live.settings,
        calibration=model.calibration,
        memory=model.memory,
        excerpts=model.excerpts,
        rows=live.rows if live.stream.profile.is_group else (),
    )


def renamed(step: Step, **changes: object) -> Step:
    assert step.stream is not None
    profile = replace(step.stream.profile, **changes)
    return msgspec.structs.replace(
        step, stream=Stream(profile, step.stream.state, step.stream.program)
    )


@cache
def _stream() -> Step:
    live, times = Live(), Clock(0).take(STREAM_AGE)
    live.feed(values(times), times, size=STREAM_AGE)
    assert live.stream.profile.status == "ok"
    assert "daily cycle" in live.stream.profile.fit.learnt
    return stored(live)


def stream(name: str) -> Step:
    """Refits are spread evenly over the streams, as in a fleet that has grown by degrees."""
    due = STREAM_AGE + 1 + zlib.crc32(name.encode()[::-1]) % LONGEST_WAIT
    return renamed(_stream(), name=name, refits=replace(_stream().stream.profile.refits, due=due))


@cache
def _group() -> Step:
    live, times = Live(group=True, warmup=GROUP_AGE), Clock(0).take(GROUP_AGE)
    live.feed(values(np.repeat(times[:, np.newaxis], MEMBERS, axis=1)), times, size=GROUP_AGE)
    assert "cycle" in live.stream.profile.fit.learnt
    return stored(live)


def group(job: str) -> Step:
    """The group that remote write makes of a job's 1,000 series."""
    members = tuple(names(MEMBERS, job))
    return renamed(
        _group(),
        name=group_key(f'{{job="{job}"}}'),
        members=members,
        refits=Refits(GROUP_AGE + LONGEST_WAIT),
    )
