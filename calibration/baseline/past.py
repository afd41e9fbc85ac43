"""Choosing a sample's conditioning, and the sample as its detector would have seen it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibration.baseline import dependence, season
from calibration.engine.conditioning import Conditioning
from calibration.engine.layout import Channel
from calibration.terms.calendar import calendar_of
from calibration.terms.distribution import Floats, location_and_scale, usual_range
from calibration.terms.quantities import amount, in_words, level_amount, rounded
from calibration.terms.report import ConditioningReport
from calibration.terms.sample import Sample, Series
from calibration.terms.spec import Spec

# An innovation is an outlier when it lies beyond both this many sigmas and this share of the sample.
_OUTLYING, _RARE = 4.0, 0.001


@dataclass(frozen=True)
class Past:
    """A sample under its conditioning.

    `values` differ from the sample's only under a season, where each has the residual that it would
    have had in a cycle not yet seen. `ordinary` marks the rows taken as normal: those outside
    `episodes`, unless those are most of the sample.
    """

    conditioning: Conditioning
    values: Floats
    clock: Floats
    ordinary: NDArray[np.bool_]
    episodes: int

    @cached_property
    def channels(self) -> Floats:
        return self.conditioning.channels(self.values, self.clock)

    @cached_property
    def innovations(self) -> Floats:
        return np.asarray(self.channels[Channel.INNOVATION][self.ordinary])

    @cached_property
    def residuals(self) -> Floats:
        return np.asarray(self.channels[Channel.RESIDUAL][self.ordinary])

    @cached_property
    def centre_and_sigma(self) -> tuple[float, float]:
        """The innovations' location and scale."""
        if self.conditioning.standardize and not self.conditioning.ar:
            return 0.0, 1.0
        return location_and_scale(self.innovations)

    def innovations_of(self, incident: Series, in_phase: bool) -> Floats:
        """An incident's innovations. One with no times of its own is put where it fits best."""
        cycle = self.conditioning.season
        clock = incident.positions
        if cycle and cycle.clock == "time":
            step = float(np.median(np.diff(self.clock)))
            clock = incident.times if incident.times is not None else clock * step
        if cycle and not in_phase:
            bins = len(cycle.offsets)
            starts = cycle.origin + np.arange(bins) * cycle.period / bins
            head = incident.values[:2000]
            misfit = [self.conditioning.channels(head, clock + start)[-1].var() for start in starts]
            clock = clock + starts[np.argmin(misfit)]
        x = self.conditioning.channels(incident.values, clock)[Channel.INNOVATION]
        lags = len(self.conditioning.ar)  # the first innovations lack their past
        return np.asarray(x[lags:] if len(x) > 4 * lags else x)

    def screened(self) -> Conditioning:
        """The conditioning, set to keep a lone outlier from the statistics."""
        conditioning = replace(self.conditioning, standardize=True)
        x = conditioning.channels(self.values, self.clock)[Channel.INNOVATION][self.ordinary]
        low, high = np.quantile(x, [_RARE, 1 - _RARE]).tolist()
        return replace(self.conditioning, lone_range=(min(-_OUTLYING, low), max(_OUTLYING, high)))

    @cached_property
    def screen_in_channel(self) -> Floats:
        """The furthest innovations that the screen lets through, in the dictionary's units."""
        found, ends = self.conditioning, np.array(self.screened().lone_range)
        return ends if found.standardize else found.location + found.scale * ends / found.gain

    def describe(self, interval: float | None) -> ConditioningReport:
        found, cycle = self.conditioning, self.conditioning.season
        usual = level_amount(found.location, found.scale)
        summary = f"The usual level is {usual}, give or take {amount(found.scale)}."
        seconds = observations = None
        if cycle:
            seconds = (
                cycle.period if cycle.clock == "time" else cycle.period * (interval or 0) or None
            )
            observations = cycle.period / (interval or 1) if cycle.clock == "time" else cycle.period
            length = in_words(seconds) if seconds else f"{rounded(observations)} observations"
            low, high = (
                level_amount(found.location + end(cycle.offsets), found.scale) for end in (min, max)
            )
            summary += f" It follows a cycle of {length}, between {low} and {high}."
        if found.ar:
            lags = "the one" if len(found.ar) == 1 else f"the {len(found.ar)}"
            summary += f" Each value depends on {lags} before it, which is allowed for."
        return ConditioningReport(
            summary=summary,
            location=found.location,
            scale=found.scale,
            season_seconds=seconds,
            season_observations=observations,
            autoregression=list(found.ar),
        )


def condition(sample: Sample, spec: Spec, interval: float | None) -> Past:
    whole = sample.normal
    calm = np.ones(len(whole), bool)
    for start, stop in sample.episodes:
        calm[start:stop] = False
    ordinary = calm if calm.mean() >= 0.5 else np.ones(len(whole), bool)
    usual = whole[ordinary]
    values, clock = whole.values, whole.positions
    conditioning = Conditioning(*location_and_scale(usual.values))

    calendar = calendar_of(spec, whole.times, adapting=False)
    if calendar and usual.times is not None:
        usual = replace(usual, times=np.maximum.accumulate(calendar.local(usual.times)))

    if cycle := season.find(usual, spec.season, interval):
        calendar = calendar if cycle.season.clock == "time" else None
        clock = whole.times if cycle.season.clock == "time" and whole.times is not None else clock
        bare = Conditioning(cycle.level, season=cycle.season, calendar=calendar)
        values = values.copy()
        # The cycle was fitted to each day as its own weekday, holiday or not.
        fitted = replace(bare, calendar=calendar and replace(calendar, holidays=()))
        values[ordinary] += cycle.residuals - fitted.channels(usual.values, clock[ordinary])[-1]
        offset, scale = location_and_scale(bare.channels(values, clock)[Channel.SCREENED][ordinary])
        # A cycle with no noise must not make an alarm of its own rounding.
        scale = max(scale, 1e-6 * float(np.ptp(cycle.season.offsets)))
        conditioning = replace(bare, location=cycle.level + offset, scale=scale)

    if spec.dependence == "auto":
        level = conditioning.channels(values, clock)[Channel.SCREENED][ordinary]
        median, radius = usual_range(level)
        limits = (median - radius, median + radius)
        if ar := dependence.autoregression(np.clip(level, *limits)):
            conditioning = replace(conditioning, ar=ar, lag_range=limits)
            residuals = conditioning.channels(values, clock)[Channel.INNOVATION][ordinary]
            conditioning = replace(
                conditioning, gain=1 / max(location_and_scale(residuals)[1], 1e-3)
            )

    conditioning = replace(conditioning, standardize=spec.standardize)
    return Past(conditioning, values, clock, ordinary, len(sample.episodes))
