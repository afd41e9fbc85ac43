"""What a tracked stream has to learn from: its latest values, as they are watched."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibration.baseline import forecast, trend
from calibration.baseline.bins import Bins
from calibration.baseline.forecast import Search
from calibration.engine.conditioning import Conditioning
from calibration.engine.tracking import Spans, Tracking
from calibration.formats.records import TRACKERS, Record
from calibration.terms.calendar import DAY, Calendar
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.false_alarms import Level
from calibration.terms.quantities import seconds
from calibration.terms.sample import Series
from calibration.terms.spec import Spec

# With no timestamps and no interval, a position counts for this many seconds: four to a bin.
_NOMINAL_STEP = 225.0
# The latest values, in which a quick cycle, a new pace and the usual step are looked for.
LATEST = 1024
# A leap in time would empty the bins, so it must have lasted this many observations.
_CONFIRMED = 300


class Confirmed(NamedTuple):
    """An incident that a user has called true: how many observations ago it began and ended, and when."""

    began: int
    ended: int
    start: float
    stop: float


@dataclass(frozen=True)
class Training:
    """A stream's latest values, of which the last `fresh` are not yet in its memory.

    `incidents` lists rows that were in alarm. The present baseline holds from row `since`, and is
    `settling` if it has only now been accepted. `counter` says whether a running total may be found.
    It is `routine` if only their number has made the fit due.
    """

    series: Series
    fresh: int
    incidents: Spans = ()
    since: int = 0
    settling: bool = False
    counter: bool = False
    confirmed: tuple[Confirmed, ...] = ()
    routine: bool = False


@dataclass(frozen=True)
class Prepared:
    """A training set's values as they are watched, on the clock that cycles follow."""

    spec: Spec
    training: Training
    level: Level
    calendar: Calendar | None
    rate: bool = False

    @cached_property
    def timed(self) -> bool:
        return self.training.series.interval is not None

    @cached_property
    def step(self) -> float | None:
        return None if self.timed else self.level.interval or _NOMINAL_STEP

    @cached_property
    def spacing(self) -> float:
        return self.step or self.training.series.interval or 1.0

    @property
    def week(self) -> float:
        """In observations."""
        return 7 * DAY / self.spacing

    @cached_property
    def given_clock(self) -> Floats:
        series = self.training.series
        return series.times if self.timed and series.times is not None else series.positions

    @cached_property
    def elapsed(self) -> Floats:
        return self.given_clock * (self.step or 1.0)

    @cached_property
    def clock(self) -> Floats:
        if self.calendar is None or not self.timed:
            return self.elapsed
        return np.maximum.accumulate(self.calendar.local(self.elapsed))

    @cached_property
    def origin(self) -> float:
        """Where bins start, so that regular timestamps lie clear of their edges."""
        return float(self.clock[-1] % self.spacing - self.spacing / 2)

    @cached_property
    def values(self) -> Floats:
        given = self.training.series.values
        return np.clip(trend.rates(self.elapsed, given), -LARGEST, LARGEST) if self.rate else given

    @cached_property
    def incident(self) -> np.ndarray:
        """For each row, the number of its incident from 1, or 0."""
        numbers = np.zeros(len(self.values), np.int64)
        for number, (start, stop) in enumerate(self.training.incidents, 1):
            numbers[max(start, 0) : max(stop, 0)] = number
        return numbers

    @cached_property
    def latest(self) -> slice:
        return slice(max(self.training.since, len(self.values) - LATEST, 0), None)

    @cached_property
    def repeating(self) -> float:
        calm = self.incident[self.latest][1:] == 0
        repeats = np.diff(self.values[self.latest]) == 0
        return (
            float(repeats[calm].mean()) if calm.sum() > 20 else 0.0 if self.incident.any() else 1.0
        )

    @cached_property
    def learnable(self) -> np.ndarray:
        """The rows that belong in the bins: not those of a stuck sensor, or with a wild timestamp."""
        moving = np.diff(self.values, prepend=np.nan) != 0
        leaps = np.flatnonzero(np.diff(self.clock) > 7 * DAY + 100 * self.spacing)
        doubted = leaps[leaps >= max(len(self.clock) - _CONFIRMED, len(self.clock) // 2)]
        trusted = self.clock[doubted[0]] if len(doubted) else np.inf
        return np.asarray(
            ((self.incident == 0) | moving | (self.repeating > 0.5)) & (self.clock <= trusted)
        )

    @cached_property
    def search(self) -> Search:
        season = self.spec.season
        real = self.timed or self.level.interval is not None
        period = seconds(season) if season not in ("auto", "none") and real else None
        holidays = self.calendar.days_off() if self.calendar and self.timed else None
        return Search(season == "auto", period, real, holidays)

    def unconfirmed(self, bins: Bins) -> Bins:
        """The bins less those of confirmed incidents. They are only hidden, so a verdict can be undone."""
        hidden = np.zeros(len(bins))
        for each in self.training.confirmed if self.timed else ():
            ends = np.array([each.start, each.stop])
            start, stop = self.calendar.local(ends) if self.calendar else ends
            hidden[np.abs(bins.centres - (start + stop) / 2) < (stop - start + bins.width) / 2] = (
                np.nan
            )
        return bins if np.isnan(bins.mean + hidden).all() else bins.minus(hidden)

    def conditioning(self, tracking: Tracking) -> Conditioning:
        calendar = self.calendar if self.timed else None
        if calendar:
            calendar = replace(calendar, quiet_day=forecast.quiet_day(tracking.cycles))
        return Conditioning(tracking.level, tracking.radius, calendar=calendar, tracking=tracking)

    def channels(self, tracking: Tracking, start: int) -> tuple[Floats, Record]:
        """The channels from row `start` on, and the trackers at the end."""
        incidents = tuple((a - start, b - start) for a, b in self.training.incidents)
        values, clock = self.training.series.values[start:], self.given_clock[start:]
        found, trackers = self.conditioning(tracking).tracked(values, clock, incidents)
        return found, trackers.view(TRACKERS)[0]
