"""A stream, and one step in its life."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from pydantic import ConfigDict

from calibration.engine import program
from calibration.engine.program import Program
from calibration.formats.records import (
    RECORD,
    TALLY,
    TALLY_SIZE,
    TIMED,
    TRACKERS,
    Buffer,
    Record,
    Tally,
)
from calibration.formats.standing import Standing
from calibration.online.state.batches import is_group
from calibration.online.state.settings import Settings
from calibration.result import Calibration
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.sample import Series

Status = Literal["alarm", "silent", "learning", "ok", "unwatched", "gone"]
Json = dict[str, Any]

# What stands for the distance from the baseline in a record that was neither watched nor learnt.
UNDER_MAINTENANCE = np.inf

_COUNTS = struct.Struct("<3q")


class Part(NamedTuple):
    """A member's part in an incident, or the stream's own: its furthest distances above and below the
    baseline, and its mean one."""

    column: int
    above: float
    below: float
    mean: float


@dataclass(frozen=True, slots=True)
class Verdict:
    """What a user said of alarm `number`, whose incident ran over these indices and times."""

    __pydantic_config__ = ConfigDict(allow_inf_nan=False)

    number: int
    true: bool
    span: tuple[int, int]
    times: tuple[float, float]
    parts: tuple[Part, ...] = ()
    area: float = 0.0  # the sum of the distances
    wait: float = 0.0  # of a repeat or a pause


@dataclass(frozen=True, slots=True)
class Profile:
    """What changes only with a stream's calibration or its alarms. Indices count observations."""

    name: str
    epoch: str  # tells this stream from an earlier one of the same name
    labels: dict[str, str] = field(default_factory=dict)
    imported: tuple[str, ...] = ()  # the epochs of alarms that came with an import
    members: tuple[str, ...] = ()  # a group's, by column; a free place is empty
    pool: str = ""  # the pattern whose streams share one level
    # From the settings, what ingest needs.
    adapt: bool = False
    in_order: bool = True
    counter: bool = False
    incidents: bool = True
    silence: float | None = None
    expire: float | None = None
    capacity: int = 0
    unit: str = ""  # the first that a file gave it
    # Remote write made it, and no user has calibrated it; and since when its series has been away.
    remote: bool = False
    absent_since: float | None = None
    # From the calibration, what status needs. Version 0 is a stream that is still learning.
    version: int = 0
    since: int = 0
    rule: str = "cusum"
    targets: tuple[str, ...] = ()
    thresholds: tuple[float, ...] = ()
    offset: float = 0.0
    arl0: float = 0.0
    settle: int = 0
    wait: int = 0  # observations from one routine fit to the next
    ordinary: float | None = None  # how far ordinary values lie from the baseline
    interval: float | None = None
    standing: Standing | None = None
    learnt: tuple[str, ...] = ()
    not_yet_seen: tuple[str, ...] = ()
    rate: bool = False  # its values were found to be a running total
    # A tracked stream keeps every observation from `learnt_to` until a fit has learnt it.
    tracked: bool = False
    learnt_to: int = 0
    # The index at which the next fit is due, and why the last one failed.
    due: int | None = None
    owed: bool = False  # a fit was already due when an alarm put it off
    problem: str | None = None
    deaf: str | None = None  # why its latest values all went unheard
    # History before this index is a calibration's sample, not the stream's own observations.
    seeded_to: int = 0
    # Alarms so far; and the alarms on values since the index from which their rate is measured.
    alarms: int = 0
    announced: int = 0  # of those, the ones from a backlog whose fit is not yet in force
    counted: int = 0
    counted_from: int = 0
    last_alarm_at: float | None = None
    incident: Json | None = None
    silent: Json | None = None
    # Incidents (start, stop) that have ended, but for new baselines, which are (index, a, b): a value
    # before that index is refitted as a + b value, or not at all where b is 0.
    episodes: tuple[tuple[int, int], ...] = ()
    baselines: tuple[tuple[int, float, float], ...] = ()
    verdicts: tuple[Verdict, ...] = ()

    @property
    def next_fit(self) -> int | None:
        """A group's other members go on learning while it is in alarm."""
        if self.due is not None and self.incident and self.is_group and self.adapt:
            return min(self.due, self.learnt_to + self.wait)
        return self.due

    @property
    def epochs(self) -> tuple[str, ...]:
        return self.epoch, *self.imported

    @property
    def is_group(self) -> bool:
        return is_group(self.name)

    @property
    def status(self) -> Status:
        if self.silent:
            return "silent"
        if self.incident:
            return "alarm"
        if self.absent_since is not None:
            return "gone"
        if self.deaf or (self.problem and not self.version):
            return "unwatched"
        return "ok" if self.version else "learning"

    @property
    def trouble(self) -> str | None:
        """Why the stream is not watched as it was asked to be."""
        return self.deaf or self.problem if self.absent_since is None else None


class Stream(Struct, frozen=True, gc=False):
    """`state` is a tally followed by the detector's state. Neither is ever changed in place."""

    profile: Profile
    state: Buffer
    program: Program | None = None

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
        lanes, offset = len(self.profile.targets), self.profile.offset
        return program.statistics(self.state[TALLY_SIZE:], lanes, offset) if lanes else []

    @property
    def value(self) -> float:
        """The latest observation as it is watched, or NaN."""
        if not self.profile.rate:
            return np.nan if self.profile.is_group else self.tally.last_value
        now = self._trackers
        return float(now["raw"][(now["count"] - 1) % len(now["raw"])]) if now["count"] else np.nan

    def band(self, baseline: float | None) -> tuple[float, float] | None:
        """The lowest and highest ordinary value, at the latest observation."""
        if baseline is None or (reach := self.profile.ordinary) is None:
            return None
        above, below = (
            (self._trackers[n] or 1.0 for n in ("above", "below"))
            if self.profile.tracked
            else (1, 1)
        )
        return baseline - float(below * reach), baseline + float(above * reach)

    @property
    def _trackers(self) -> Record:
        return self.state[-TRACKERS.itemsize :].view(TRACKERS)[0]

    @property
    def pending(self) -> Buffer:
        """A group's state ends with the rows that it is assembling, and then the size of that in bytes."""
        size = int(self.state[-8:].view("<i8")[0]) + 8 if self.profile.is_group else 0
        return self.state[len(self.state) - size :]

    @property
    def running(self) -> Buffer:
        """The detector's state."""
        return self.state[TALLY_SIZE : len(self.state) - len(self.pending)]

    def restated(self, tally: Tally, running: Buffer | None) -> Buffer:
        return np.concatenate([packed(tally, running), self.pending])

    @property
    def needs_fit(self) -> bool:
        due = self.profile.next_fit
        return due is not None and (self.profile.owed or self.counts[0] >= due)


def packed(tally: Tally, detector_state: Buffer | None = None) -> Buffer:
    head = np.array([tuple(tally)], TALLY).view(np.uint8)
    return head if detector_state is None else np.concatenate([head, detector_state])


@dataclass(frozen=True)
class History:
    """A stream's latest observations. `end` is the index after the last.

    A group has `rows` too. Its records' values say how near it was to an alarm.
    """

    records: Any
    end: int
    position: int
    rows: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, data: bytes | Buffer, stream: Stream, rows: Sequence[bytes] = ()) -> "History":
        """A stored row lacks the members that joined after it."""
        observations, position, _ = stream.counts
        records, table = (
            np.frombuffer(data, RECORD),
            np.full((len(rows), len(stream.profile.members)), np.nan),
        )
        for row, stored in zip(table, rows, strict=True):
            row[: len(stored) // 8] = np.frombuffer(stored, "<f8")
        return cls(records[-len(rows) :].copy(), observations, position, table)

    @property
    def watched(self) -> np.ndarray:
        """The rows that were not under maintenance."""
        return np.asarray(self.records["deviation"] != UNDER_MAINTENANCE)

    @property
    def start(self) -> int:
        return self.end - len(self.records)

    def between(self, start: int, stop: int) -> "History":
        rows = slice(max(start - self.start, 0), max(stop - self.start, 0))
        return History(self.records[rows], min(stop, self.end), self.position, self.rows[rows])

    @property
    def values(self) -> Floats:
        return np.ascontiguousarray(self.records["value"])

    @property
    def times(self) -> Floats:
        return np.ascontiguousarray(self.records["time"])

    @property
    def positions(self) -> Floats:
        behind = (self.position - self.records["position"].astype(np.int64)) % TIMED
        return np.asarray(self.position - behind, dtype=float)

    def series(self) -> Series:
        """The observations as calibration takes them.

        A timestamp that the stream came back from is pulled in, so that time never runs backwards.
        """
        times = np.minimum.accumulate(self.times[::-1])[::-1].copy() if self.timed else None
        return Series(np.clip(self.values, -LARGEST, LARGEST), self.positions, times)

    def thinned(self, most: int) -> np.ndarray:
        """No more than `most` rows, with each stretch's extremes among them."""
        records = self.records
        if len(records) <= most:
            return np.arange(len(records))
        stretch = -(-3 * len(records) // most)
        starts = np.arange(0, len(records), stretch)
        grid = np.minimum(starts[:, np.newaxis] + np.arange(stretch), len(records) - 1)
        values, heights = records["value"][grid], records["statistics"].max(axis=1)[grid]
        picks = [values.argmin(axis=1), values.argmax(axis=1), heights.argmax(axis=1)]
        return np.unique(np.concatenate([starts + pick for pick in picks]))

    def clock(self, program: Program) -> Floats:
        """What gives this program its season's phase."""
        return self.positions if program.by_position else self.times

    @property
    def timed(self) -> bool:
        """Whether the times are the sender's own, but for a stray few."""
        return bool(np.mean(self.records["position"] >= TIMED) > 0.9)


class Event(NamedTuple):
    """An alarm raised or resolved. `number` counts its stream's alarms from 0."""

    type: Literal["alarm.raised", "alarm.resolved"]
    number: int
    alarm: Json


class Encoded(NamedTuple):
    """A calibration and what comes with it, as the store keeps them."""

    calibration: bytes
    memory: bytes = b""
    scenes: bytes = b""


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
    scenes: bytes = b""
    rows: Sequence[bytes] = ()  # a group's, which end where its history does
    encoded: Encoded | None = None  # spares the store encoding the calibration, memory and scenes
