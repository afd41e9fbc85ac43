"""A calibrated detector: frozen parameters, kept apart from the state that they advance."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from calibration.engine import loop
from calibration.engine.conditioning import Conditioning
from calibration.engine.dictionaries import Dictionary
from calibration.engine.layout import DECADES, LANE, TERM, Channel
from calibration.engine.program import Happening, Program, views
from calibration.engine.relevance import Relevance
from calibration.engine.tracking import Spans
from calibration.formats import schema
from calibration.formats.records import MAX_LAGS, TRACKERS, Buffer, Record
from calibration.terms.calendar import LONGEST_CALENDAR
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.false_alarms import drift_of, offset_of
from calibration.terms.spec import DEFAULT_ARL0, MAX_TARGETS, Rule


@dataclass(frozen=True)
class Lane:
    """One statistic, fed the increment theta0 (k0 + K . phi) of its channel.

    `mean` and `variance` are the increment's in control, and `gain` is what the target adds to that
    mean; they tell when an incident is over. A `two_sided` lane hands an alarm's name to `up` or
    `down` when its evidence lies all on one side, and one that is `named` hands it to that lane.

    `rarer` holds the heights above rest at which it would alarm if the level were 10, 100, ... times as
    strict. Without them each tenfold adds log 10, as it does to the paper's bound.
    """

    name: str
    dictionary: Dictionary
    K: tuple[float, ...]
    k0: float
    theta0: float
    threshold: float
    mean: float = 0.0
    variance: float = 1.0
    gain: float = 1.0
    channel: Channel = Channel.INNOVATION
    memoryless: bool = False
    two_sided: bool = False
    named: str = ""
    rarer: tuple[float, ...] = ()

    @staticmethod
    def rounded(heights: Floats) -> tuple[float, ...]:
        """Heights for `rarer`, to few digits so that they take little room."""
        return tuple(float(f"{height:.4g}") for height in np.minimum(heights, LARGEST))

    def increments(self, x: Floats) -> Floats:
        return np.asarray(self.theta0 * (self.k0 + self.dictionary(x) @ np.array(self.K)))


@dataclass(frozen=True)
class Detector:
    """Conditioning, a rule, and a lane for each target."""

    __pydantic_config__ = schema.DETECTOR

    conditioning: Conditioning
    lanes: tuple[Lane, ...]
    rule: Rule = "cusum"
    prior: float | None = None
    after_alarm: Literal["incident", "restart"] = "restart"
    quiet: int = 10
    relevance: Relevance = field(default_factory=Relevance)
    arl0: float = DEFAULT_ARL0
    sample_end: float | None = None  # values with no timestamps are taken to follow this time

    @property
    def offset(self) -> float:
        return offset_of(self.prior)

    @cached_property
    def program(self) -> Program:
        """The detector as the compiled loop reads it."""
        names = tuple(lane.name for lane in self.lanes)
        offset = self.offset
        lanes, terms = [], []
        for lane in self.lanes:
            constant = 0.0
            rows: list[tuple[float, ...]] = []
            if lane.dictionary.kind != "callable":
                constant, rows = lane.dictionary.combination(lane.theta0 * np.array(lane.K))
            terms += rows
            own = names.index(lane.name)
            sides = [names.index(s) if s in names else own for s in ("up", "down")]
            sides = sides if lane.two_sided else [-1, -1]
            sides = [names.index(lane.named)] * 2 if lane.named in names else sides
            threshold = lane.threshold - offset
            rarer = lane.rarer or threshold + np.log(10) * np.arange(1, DECADES)
            # A false end must be much rarer than a false alarm, or one change would alarm twice.
            recovery = 0.0 if lane.memoryless else min(max(threshold, 0.0), 10.0) + 5
            lanes.append(
                (
                    *(lane.channel, len(rows), lane.memoryless, *sides),
                    *(constant + lane.theta0 * lane.k0, threshold),
                    *(lane.mean, lane.variance, lane.gain / 2, recovery),
                    np.maximum.accumulate([threshold, *rarer]),
                )
            )
        header = self.conditioning.header()
        header["lanes"], header["terms"], header["quiet"] = len(lanes), len(terms), self.quiet
        header["summing"], header["incidents"] = self.rule != "cusum", self.after_alarm != "restart"
        header["drift"], header["offset"] = drift_of(self.prior), offset
        for name, value in asdict(self.relevance).items():
            header[name] = value
        parts = (header, np.array(lanes, LANE), np.array(terms, TERM))
        packed = b"".join(part.tobytes() for part in parts) + self.conditioning.packed(
            self.relevance
        )
        return Program(
            np.frombuffer(packed, np.uint8).copy(),
            names,
            tuple(lane.threshold for lane in self.lanes),
            np.array([lane.threshold - offset for lane in self.lanes]),
            self.arl0,
            by_position=self.conditioning.clock == "position",
            group_size=self.conditioning.panel.state_size if self.conditioning.panel else 0,
            rowwise=self.conditioning.takes_rows or None,
        )

    @property
    def sound(self) -> bool:
        """Whether a detector from outside is safe for the compiled loop, which checks no bounds."""
        conditioning, season = self.conditioning, self.conditioning.season
        if not 0 < len(self.lanes) <= MAX_TARGETS + 3 or any(
            len(lane.K) != lane.dictionary.order or len(lane.rarer) not in (0, DECADES - 1)
            for lane in self.lanes
        ):
            return False
        if not self._tracking_sound():
            return False
        if conditioning.takes_rows:
            return bool(np.isfinite(self.program.heights).all())
        try:
            with np.errstate(all="ignore"):
                extremes = np.array([-LARGEST, 0.0, conditioning.location, LARGEST])
                statistics, baseline = self.trace(extremes, extremes)
        except (ValueError, LookupError, OverflowError, NotImplementedError, OSError):
            return False
        sizes = [conditioning.scale, conditioning.gain, *(lane.variance for lane in self.lanes)]
        sizes += [season.period, *season.spreads, len(season.offsets)] if season else []
        numbers = np.concatenate([statistics.ravel(), baseline, sizes, self.program.heights])
        return bool(np.isfinite(numbers).all() and min(sizes) > 0)

    def _tracking_sound(self) -> bool:
        tracking, calendar = self.conditioning.tracking, self.conditioning.calendar
        if calendar and not 0 < calendar.years[1] - calendar.years[0] <= LONGEST_CALENDAR:
            return False
        if comparison := self.conditioning.comparison:
            return comparison.sound and not (
                tracking or self.conditioning.season or self.conditioning.panel
            )
        if panel := self.conditioning.panel:
            return panel.sound and not (tracking or self.conditioning.season)
        if tracking is None:
            return all(lane.channel <= Channel.RESIDUAL for lane in self.lanes)
        return self.conditioning.season is None and tracking.sound

    def run(self, values: Floats, times: Floats, clock: Floats) -> list[Happening]:
        """The events on finite values, from a fresh state. `clock` gives the season's phase."""
        program = self.program
        if not any(lane.dictionary.functions for lane in self.lanes):
            return program.advance(program.start(), values, times, clock)
        return program.advance(program.start(), values, times, clock, self._extra(values, clock))

    def resume(
        self,
        index: int,
        values: Floats,
        clock: Floats,
        incidents: Spans,
        old: tuple[Program, Buffer] | None,
    ) -> Buffer:
        """As `Program.resume`. Trackers are taken through the values, of which `incidents` were in alarm."""
        state = self.program.resume(index, values[-MAX_LAGS:], clock[-MAX_LAGS:], old)
        if self.conditioning.tracking:
            trackers = views(state, len(self.lanes)).trackers
            trackers[:] = self.conditioning.tracked(values, clock, incidents)[1]
            now: Record = trackers.view(TRACKERS)[0]
            if old and "stall" in old[0].names and now["wait"] == now["count"]:  # it began earlier
                now["wait"] = views(old[1], len(old[0].names)).trackers.view(TRACKERS)[0]["wait"]
        return state

    def trace(self, values: Floats, clock: Floats) -> tuple[Floats, Floats]:
        """Each lane's statistic (a row a lane) and the baseline, at each finite value."""
        extra = self._extra(values, clock)
        program = self.program
        loop.advance(program.buffer, program.start(), values, clock, clock, extra, program.rowwise)
        baseline = np.clip(values, -LARGEST, LARGEST) - extra[-1]
        return extra[len(self.lanes) : -1], baseline

    def _extra(self, values: Floats, clock: Floats) -> Floats:
        """The loop's `extra` array, holding the increments that it cannot compute itself."""
        extra = np.zeros((2 * len(self.lanes) + 1, len(values)))
        for row, lane in enumerate(self.lanes):
            if lane.dictionary.functions:
                x = self.conditioning.channels(values, clock)[lane.channel]
                extra[row] = lane.increments(x) - lane.theta0 * lane.k0
        return extra
