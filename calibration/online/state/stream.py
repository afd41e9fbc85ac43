"""A stream, and one step in its life."""

import struct
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct

from calibration.engine import program
from calibration.engine.program import Program
from calibration.formats import upgrade
from calibration.formats.records import (
    RECORD,
    TALLY,
    TALLY_SIZE,
    TRACKERS,
    Buffer,
    Record,
    Tally,
)
from calibration.online.state import schedule
from calibration.online.state.profile import Json, Profile
from calibration.online.state.settings import Settings
from calibration.result import Calibration

_COUNTS = struct.Struct("<3q")


class Stream(Struct, frozen=True, gc=False):
    """`state` is a tally followed by the detector's state. Neither is ever changed in place."""

    profile: Profile
    state: Buffer
    program: Program | None = None

    @classmethod
    def stored(cls, version: int, profile: Json, state: bytes, whole: bool = True) -> "Stream":
        """From what was stored in a format, as yet with no program. A list needs only the state's start."""
        found = Profile.upgraded(profile, version)
        state = upgrade.state(state, version, bool(found.version), found.is_group and whole)
        return cls(found, np.frombuffer(state, np.uint8).copy())

    @property
    def tally(self) -> Tally:
        return Tally(*self.state[:TALLY_SIZE].view(TALLY)[0].item())

    @property
    def counts(self) -> tuple[int, ...]:
        """The tally's observations, position and kept, which are quick to read."""
        return _COUNTS.unpack_from(self.state.data)

    @property
    def kept(self) -> int:
        return self.counts[2]

    @property
    def statistics(self) -> list[float]:
        lanes, offset = len(self.profile.fit.targets), self.profile.fit.offset
        return program.statistics(self.state[TALLY_SIZE:], lanes, offset) if lanes else []

    @property
    def value(self) -> float:
        """The latest observation as it is watched, or NaN."""
        if not self.profile.fit.rate:
            return np.nan if self.profile.is_group else self.tally.last_value
        now = self._trackers
        return float(now["raw"][(now["count"] - 1) % len(now["raw"])]) if now["count"] else np.nan

    def baseline(self, record: bytes | bytearray | None) -> float | None:
        """What the latest observation was expected to be, given its record."""
        if not record or self.profile.is_group:
            return None
        last = np.frombuffer(record, RECORD)[0]
        value = self.value if self.profile.fit.rate else float(last["value"])
        return baseline if np.isfinite(baseline := value - float(last["deviation"])) else None

    def band(self, baseline: float | None) -> tuple[float, float] | None:
        """The lowest and highest ordinary value, at the latest observation."""
        if baseline is None or (reach := self.profile.fit.ordinary) is None:
            return None
        above, below = (
            (self._trackers[n] or 1.0 for n in ("above", "below"))
            if self.profile.fit.tracked
            else (1, 1)
        )
        return baseline - float(below * reach), baseline + float(above * reach)

    @property
    def _trackers(self) -> Record:
        return self.state[-TRACKERS.itemsize :].view(TRACKERS)[0]

    @property
    def pending(self) -> Buffer:
        """A group's state ends with what it is assembling, and then the size of that in bytes."""
        size = int(self.state[-8:].view("<i8")[0]) + 8 if self.profile.is_group else 0
        return self.state[len(self.state) - size :]

    @property
    def running(self) -> Buffer:
        """The detector's state."""
        return self.state[TALLY_SIZE : len(self.state) - len(self.pending)]

    def with_pending(self, pending: Buffer) -> Buffer:
        return np.concatenate([self.state[: len(self.state) - len(self.pending)], pending])

    def restated(self, tally: Tally, running: Buffer | None) -> Buffer:
        return np.concatenate([packed(tally, running), self.pending])

    @property
    def needs_fit(self) -> bool:
        return schedule.is_due(self.profile, self.counts[0])


def packed(tally: Tally, detector_state: Buffer | None = None) -> Buffer:
    head = np.array([tuple(tally)], TALLY).view(np.uint8)
    return head if detector_state is None else np.concatenate([head, detector_state])


class Event(NamedTuple):
    """An alarm raised, become critical or resolved. `number` counts its stream's alarms from 0."""

    type: Literal["alarm.raised", "alarm.escalated", "alarm.resolved"]
    number: int
    alarm: Json


class Encoded(NamedTuple):
    """A calibration and what comes with it, as the store keeps them."""

    calibration: bytes
    memory: bytes = b""
    excerpts: bytes = b""


class Step(Struct, gc=False):
    """What happened to a stream: all that the store must commit, and the answer to give.

    `stream` is None once it is deleted. The history loses its `forget` oldest records, after
    `history` is added to it.
    """

    stream: Stream | None
    answer: Any = None
    events: tuple[Event, ...] = ()
    history: bytes = b""
    forget: int = 0
    settings: Settings | None = None
    calibration: Calibration | None = None
    log: tuple[tuple[int, Json], ...] = ()  # earlier alarms, by number, that come with an import
    # These come with a calibration, and replace any that were stored.
    memory: bytes = b""
    excerpts: bytes = b""
    rows: Sequence[bytes] = ()  # a group's, which end where its history does
    encoded: Encoded | None = None  # spares the store encoding the fit again
