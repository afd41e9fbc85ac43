"""Conditioning: what is taken out of a value before the dictionary sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from calibration.engine import tracking
from calibration.engine.channels import LONE, channels, local
from calibration.engine.comparison import Comparison
from calibration.engine.layout import BIN, HEADER, SHIFT
from calibration.engine.panel import Panel
from calibration.engine.relevance import Relevance
from calibration.engine.tracking import Spans, Tracking
from calibration.formats.records import PROGRESS, Buffer, Record
from calibration.terms.calendar import Calendar
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.tuning import FADING_SPAN, GROUP_FADING_SPAN

# On normal noise a tracked stream's radius is about this many standard deviations.
RADIUS_SIGMAS = 4.7


@dataclass(frozen=True)
class Season:
    """A cycle: the baseline's offset and the spread's factor at evenly spaced phases."""

    period: float
    origin: float
    clock: Literal["time", "position"]
    offsets: tuple[float, ...]
    spreads: tuple[float, ...]


@dataclass(frozen=True)
class Conditioning:
    """residual = (value - location - season) / scale, and innovation = gain (residual - ar . past).

    Past residuals are remembered only within `lag_range`. An innovation outside `lone_range` with no
    other just before it is screened: it is replaced by what was expected. With `tracking`, that
    takes the place of all else but the calendar. So does a group's `panel`, or a `comparison`.
    """

    location: float = 0.0
    scale: float = 1.0
    standardize: bool = True
    season: Season | None = None
    ar: tuple[float, ...] = ()
    gain: float = 1.0
    lag_range: tuple[float, float] = (-LARGEST, LARGEST)
    lone_range: tuple[float, float] | None = None
    calendar: Calendar | None = None
    tracking: Tracking | None = None
    panel: Panel | None = None
    comparison: Comparison | None = None

    def header(self) -> Record:
        header: Record = np.zeros(1, HEADER)
        header["location"], header["scale"], header["gain"] = self.location, self.scale, self.gain
        header["standardize"], header["order"] = self.standardize, len(self.ar)
        header["ar"][0, : len(self.ar)] = self.ar
        header["lag_low"], header["lag_high"] = self.lag_range
        header["lone_low"], header["lone_high"] = self.lone_range or (-np.inf, np.inf)
        header["shifts"], header["tracked"] = len(self._shifts), self.tracking is not None
        header["grouped"], header["compared"] = self.takes_rows, self.comparison is not None
        header["noise"] = self.noise
        header["fading"] = bool(self.tracking) / FADING_SPAN + bool(self.panel) / GROUP_FADING_SPAN
        if self.season:
            header["period"], header["bins"] = self.season.period, len(self.season.offsets)
            header["origin"] = self.season.origin
        return header

    def packed(self, relevance: Relevance = Relevance()) -> bytes:  # noqa: B008
        """What follows a detector's lanes. A season's table has its first row again at the end."""
        table = self.tracking.packed() if self.tracking else b""
        if self.panel:
            table = self.panel.packed(relevance.side, relevance.least, relevance.least_share)
        if self.comparison:
            table = self.comparison.packed(relevance)
        if self.season:
            rows = list(zip(self.season.offsets, self.season.spreads, strict=True))
            table = np.array([*rows, rows[0]], BIN).tobytes()
        return self._shifts.tobytes() + table

    @property
    def takes_rows(self) -> bool:
        return bool(self.panel or self.comparison)

    @property
    def clock(self) -> Literal["time", "position"] | None:
        """What gives the phase, if anything must."""
        if self.comparison:
            return "time" if self.comparison.timed else "position"
        if self.panel:
            return "position" if self.panel.members[0].tracking.step else "time"
        if found := self.tracking:
            timed = found.cycles or found.slope or found.rate
            return "position" if found.step else "time" if timed else None
        return self.season.clock if self.season else None

    def tracked(self, values: Floats, clock: Floats, incidents: Spans) -> tuple[Floats, Buffer]:
        """With `tracking`: a row for each Channel, and the trackers at the end."""
        assert self.tracking is not None
        packed = np.frombuffer(self.tracking.packed(), np.uint8).copy()
        return tracking.channels(packed, values, self.local(clock), incidents)

    @property
    def noise(self) -> float:
        return self.tracking.radius / RADIUS_SIGMAS if self.tracking else self.scale

    @property
    def ordinary(self) -> float:
        """How far ordinary values lie from the baseline: on normal noise, all but one in 370."""
        return 3 * self.noise

    def band(self, clock: Floats) -> Floats:
        """The same at these points of the clock: a row for above, and one for below."""
        found = np.full((2, len(clock)), self.ordinary)
        for cycle in self.tracking.cycles if self.tracking else ():
            found *= cycle.spreads(
                self.local(clock) * (self.tracking.step or 1.0 if self.tracking else 1.0)
            )
        if season := self.season:
            phases = np.arange(len(season.spreads)) / len(season.spreads)
            found *= np.interp(
                (self.local(clock) - season.origin) / season.period,
                phases,
                season.spreads,
                period=1,
            )
        return found

    def local(self, clock: Floats) -> Floats:
        return local(self._shifts.view(SHIFT).ravel(), clock)

    @cached_property
    def _shifts(self) -> Floats:
        return self.calendar.shifts() if self.calendar else np.empty((0, 2))

    def channels(self, values: Floats, clock: Floats) -> Floats:
        """A row for each `Channel`, for a series with nothing before it."""
        program = np.frombuffer(self.header().tobytes() + self.packed(), np.uint8).copy()
        state = np.zeros(PROGRESS.itemsize, np.uint8)
        state.view(PROGRESS)["last_outlier"] = -LONE - 1
        return channels(program, state, values, clock)

    @property
    def persistence(self) -> float:
        """What a lasting shift of one sigma in the level adds to each innovation."""
        return (1 - sum(self.ar)) * (self.gain if self.standardize else self.scale)
