"""A detector packed for the compiled loop, and the state that it advances."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from calibration.engine import incidents, loop
from calibration.engine.channels import LONE, channels
from calibration.engine.events import Event
from calibration.engine.layout import HEADER, LANE, SHIFT, TERM
from calibration.engine.panel import states, table
from calibration.engine.rules import EMPTY_SUM
from calibration.formats.records import (
    COMPARED,
    LANE_STATE,
    POOL,
    PROGRESS,
    TRACKERS,
    Buffer,
    Record,
)
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.spec import LARGEST_ARL0

_NO_EXTRA = np.empty((0, 0))
_PROGRESS = PROGRESS.itemsize


@dataclass(frozen=True)
class Alarm:
    """A threshold crossed at `index`, by a change of `size` that began at `change_index`.

    `rarity` says in how many observations an unchanged stream would give as much once.
    """

    target: str
    index: int
    statistic: float
    threshold: float
    change_index: int
    change_timestamp: float | None
    size: float
    rarity: float = math.nan


@dataclass(frozen=True)
class Progress:
    """What has become of the open incident. It may have ended: the stream came back, or a new change
    took its place. `rarity` is its highest so far."""

    index: int
    outcome: Literal["recovered", "superseded", "grown"]
    rarity: float
    lasting: bool


Happening = Alarm | Progress
_OUTCOMES: dict[int, Literal["recovered", "superseded", "grown"]] = {
    incidents.RECOVERED: "recovered",
    incidents.SUPERSEDED: "superseded",
    incidents.GROWN: "grown",
}


@dataclass(frozen=True, slots=True)
class Program:
    """All that running a detector takes, in a form small enough to keep for many streams."""

    buffer: Buffer
    names: tuple[str, ...]
    thresholds: tuple[float, ...]
    heights: Floats  # the thresholds above the statistics' resting values
    arl0: float
    by_position: bool
    group_size: int = 0  # bytes of state that a group's members take
    rowwise: Literal[True] | None = None  # as the loop is told

    def start(self, index: int = 0) -> Buffer:
        """The state with every statistic at zero, before observation `index`."""
        size = _PROGRESS + len(self.names) * LANE_STATE.itemsize
        state = np.zeros(size + TRACKERS.itemsize * self.tracked + self.group_size, np.uint8)
        now, lanes, _ = views(state, len(self.names))
        now["index"] = now["run_start"] = lanes["onset"] = index
        now["lead"], now["last_outlier"] = -1, index - LONE - 1
        lanes["statistic"] = EMPTY_SUM if self._header["summing"] else 0.0
        return state

    def advance(
        self, state: Buffer, values: Floats, times: Floats, clock: Floats, extra: Floats = _NO_EXTRA
    ) -> list[Happening]:
        """Take finite values, changing `state` in place. `clock` gives the season's phase."""
        first = int(views(state, 0).now["index"])
        raw = loop.advance(self.buffer, state, values, times, clock, extra, self.rowwise)
        return [self.event(first, event) for event in raw]

    def event(self, first: int, event: Event) -> Happening:
        """One of the loop's events, in a batch that began at observation `first`."""
        index, change, rarity = first + event.row, event.change, self.rarity(event.rarity)
        if event.named < 0:
            return Progress(index, _OUTCOMES[event.named], rarity, bool(event.lasting))
        return Alarm(
            target=self.names[event.named],
            index=index,
            statistic=change.statistic,
            threshold=self.thresholds[change.crossed],
            change_index=change.onset,
            change_timestamp=None if math.isnan(change.onset_time) else change.onset_time,
            size=change.size,
            rarity=rarity,
        )

    def rarity(self, decades: float) -> float:
        """In observations, from powers of ten over the level."""
        return float(f"{min(self.arl0 * 10**decades, max(LARGEST_ARL0, self.arl0)):.6g}")

    def baseline(self, clock: float) -> float:
        """The value expected at this point of the season."""
        level = np.array([self._header["location"]])
        return float(
            level[0] - channels(self.buffer, self.start(), level, np.array([clock]))[-1, 0]
        )

    def resume(
        self, index: int, values: Floats, clock: Floats, old: "tuple[Program, Buffer] | None" = None
    ) -> Buffer:
        """The state before observation `index`, given the values just before it.

        Evidence that an `old` program has gathered carries over by target, no nearer its threshold.
        So does an open incident.
        """
        state = self.start(index)
        now, lanes, _ = views(state, len(self.names))
        if len(values) and not (self.tracked or self.group_size):
            primed = self.start(index - len(values))
            channels(self.buffer, primed, values, clock)
            now["lags"] = views(primed, 0).now["lags"]
        if old:
            program = old[0]
            before, gathered, _ = views(old[1], len(program.names))
            now["last_outlier"] = before["last_outlier"]
            for j, name in enumerate(self.names):
                if name in program.names and program.tracked == self.tracked:
                    was = program.names.index(name)
                    lanes[j] = gathered[was]
                    room = self.heights[j] / max(program.heights[was], 1e-9)
                    if 0 < room < 1 and lanes["statistic"][j] > 0:
                        lanes["statistic"][j] *= room
                        lanes["walk"][j] *= room
            if before["lead"] >= 0:
                lags, name = now["lags"].copy(), program.names[before["lead"]]
                state[:_PROGRESS] = old[1][:_PROGRESS]
                now["lags"], now["lead"] = lags, self.names.index(name) if name in self.names else 0
        return state

    def skip(self, state: Buffer, count: int) -> None:
        """Pass over observations. A running total's next reading then has no rate, as after a restart."""
        now, lanes, trackers = views(state, len(self.names))
        now["index"] += count
        if now["lead"] < 0:
            lanes[:] = views(self.start(int(now["index"])), len(self.names)).lanes
        if self.compared:
            trackers.view(COMPARED)["clock"] = LARGEST
            return
        if self.group_size:
            members = len(states(self.conditioning, trackers)[0])
            trackers = trackers[POOL.itemsize :][: members * TRACKERS.itemsize]
        trackers.view(TRACKERS)["clock"] = LARGEST

    @property
    def conditioning(self) -> Buffer:
        header = self._header
        sizes = {"lanes": LANE, "terms": TERM, "shifts": SHIFT}
        return self.buffer[
            HEADER.itemsize + sum(header[n] * r.itemsize for n, r in sizes.items()) :
        ]

    @property
    def columns(self) -> Record:
        """Those of a group's rows that it watches."""
        return slice(None) if self.compared else table(self.conditioning)["column"]

    @property
    def compared(self) -> bool:
        return bool(self._header["compared"])

    def widened(self, state: Buffer, members: int) -> Buffer:
        """The state with room for so many members, if they are compared: those need no fit of their own."""
        size = _PROGRESS + len(self.names) * LANE_STATE.itemsize + members * COMPARED.itemsize
        return (
            np.pad(state, (0, size - len(state))) if self.compared and size > len(state) else state
        )

    @property
    def tracked(self) -> bool:
        return bool(self._header["tracked"])

    @property
    def _header(self) -> Record:
        return self.buffer[: HEADER.itemsize].view(HEADER)[0]


class Views(NamedTuple):
    """The parts of a detector's state. `trackers` is a group's pool, or empty if nothing is tracked."""

    now: Record
    lanes: Record
    trackers: Buffer


def views(state: Buffer, lanes: int) -> Views:
    end = _PROGRESS + lanes * LANE_STATE.itemsize
    return Views(
        state[:_PROGRESS].view(PROGRESS)[0], state[_PROGRESS:end].view(LANE_STATE), state[end:]
    )


def statistics(state: Buffer, lanes: int, offset: float) -> list[float]:
    """Each lane's statistic in the units of its threshold, and no lower than at rest (`offset`)."""
    return [max(each, 0.0) + offset for each in views(state, lanes).lanes["statistic"].tolist()]
