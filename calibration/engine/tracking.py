"""Conditioning for a stream that moves by nature: a forecast, and trackers of what it leaves."""

from dataclasses import dataclass

import numpy as np

from calibration.engine import trackers
from calibration.engine.cycle import Cycle
from calibration.engine.layout import CYCLE, ROWS, TRACKING, Channel
from calibration.formats.records import TRACKERS, Buffer, Record
from calibration.terms import ranks
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.tuning import SHORT_SPAN

Spans = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Tracking:
    """expected = level + slope (clock - origin) + the cycles, where the level follows the stream.

    The clock counts seconds, or with `step` that many seconds for each position. With `rate`, the
    values are a running total and its rate is watched. `level` and `centre` are where the slowest
    trackers start, with and without the cycles, and they take `time_constant` observations to follow;
    with 0 they stay. No value moves a tracker by more than if it lay `radius` away. A move of over
    `jump` counts as a switch. `roughness` is the usual peak of the mean move. With a
    `side`, 1 or -1, only moves that way show. Lasting changes are measured from `median`.
    A running total may `wrap` round to 0.
    """

    level: float
    centre: float
    radius: float
    time_constant: float
    slope: float = 0.0
    origin: float = 0.0
    long_cycle: Cycle | None = None
    quick_cycle: Cycle | None = None
    step: float | None = None
    rate: bool = False
    jump: float = LARGEST
    roughness: float = 0.0
    side: int = 0
    median: float | None = None
    month_cycle: Cycle | None = None
    wrap: float = 0.0

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        return tuple(filter(None, (self.long_cycle, self.quick_cycle, self.month_cycle)))

    @property
    def sound(self) -> bool:
        """Whether one from outside is safe for the compiled loop."""
        return all(
            cycle.period > 0
            and 0 < len(cycle.kinds) <= 7
            and all(0 <= kind < len(cycle.offsets) for kind in cycle.kinds)
            and all(cycle.offsets)
            for cycle in self.cycles
        )

    def trend(self, clock: Floats) -> Floats:
        return self.slope * (clock - self.origin)

    def forecast(self, clock: Floats) -> Floats:
        """What is expected at these points of the local clock, less the level."""
        return sum((cycle.at(clock) for cycle in self.cycles), self.trend(clock))

    def packed(self) -> bytes:
        """A TRACKING record, a CYCLE record for each cycle, and then their tables."""
        head: Record = np.zeros(1, TRACKING)
        for name in (
            "level",
            "centre",
            "radius",
            "slope",
            "origin",
            "rate",
            "jump",
            "side",
            "wrap",
        ):
            head[name] = getattr(self, name)
        head["long"] = 1 / self.time_constant if self.time_constant else 0.0
        head["median"] = self.level if self.median is None else self.median
        head["usual_roughness"] = self.roughness
        head["step"], head["cycles"] = self.step or 1.0, len(self.cycles)
        cycles: Record = np.zeros(len(self.cycles), CYCLE)
        first = 0
        for packed, cycle in zip(cycles, self.cycles, strict=True):
            rows, bins, _ = cycle.table.shape
            packed["period"], packed["bins"], packed["kinds"] = cycle.period, bins, len(cycle.kinds)
            packed["origin"], packed["monthly"] = cycle.origin, cycle.monthly
            packed["starts"][: len(cycle.kinds)] = first + bins * np.array(cycle.kinds)
            first += rows * bins
        return b"".join(
            [head.tobytes(), cycles.tobytes(), *(c.table.tobytes() for c in self.cycles)]
        )


def channels(
    packed: Buffer, values: Floats, clock: Floats, incidents: Spans
) -> tuple[Floats, Buffer]:
    """A row for each channel, and the trackers at the end, as if these rows had been in alarm."""
    state: Buffer = np.zeros(TRACKERS.itemsize, np.uint8)
    out, done = np.zeros((ROWS, len(values))), 0
    while (
        len(incidents) and incidents[0][0] <= done
    ):  # trackers that began in one would hold its level
        done, incidents = min(max(done, incidents[0][1]), len(values)), incidents[1:]
    first = slice(
        done,
        min(done + int(SHORT_SPAN), incidents[0][0] if incidents else len(values), len(values)),
    )
    if first.stop > first.start:  # the first few values alone could be a job's
        trackers.track(packed, state.copy(), values[first], clock[first], False, out, done)
        now: Record = state.view(TRACKERS)
        level = packed[: TRACKING.itemsize].view(TRACKING)["level"]
        now["short"] = now["usual"] = level + ranks.median(out[Channel.DEVIATION, first])
        now["primed"] = 1
    for start, stop in (*incidents, (len(values), len(values))):
        start, stop = min(max(start, done), len(values)), min(max(stop, done), len(values))
        trackers.track(packed, state, values[done:start], clock[done:], False, out, done)
        if stop > start:
            trackers.track(packed, state, values[start:stop], clock[start:], True, out, start)
            trackers.calm(state, False)
        done = stop
    return out, state
