"""One step in a tracked stream's learning: its memory and its latest values in, a detector out.

The new values are first judged by the detector that was in force, so the peaks that set thresholds
are those of values that it had not seen.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibration import scores
from calibration.baseline import rhythm
from calibration.engine.detector import Detector
from calibration.engine.layout import Channel
from calibration.engine.relevance import Relevance
from calibration.engine.tracking import Tracking
from calibration.expectation import from_nothing, is_counter, levelled, modelled, reviewed
from calibration.memory import Memory
from calibration.result import Calibration
from calibration.routine import kept_up
from calibration.terms import ranks, tuning
from calibration.terms.calendar import DAY, calendar_of
from calibration.terms.distribution import LARGEST, Floats, Law
from calibration.terms.false_alarms import level_of
from calibration.terms.spec import Spec
from calibration.threshold import tracked_lanes, tracked_report
from calibration.threshold.peaks import Score
from calibration.threshold.tracked_lanes import Evidence
from calibration.training import Prepared, Training


@dataclass(frozen=True)
class Learnt:
    calibration: Calibration
    memory: Memory


class _Judged(NamedTuple):
    """The next model, and the channels of the latest rows, of which the last `fresh` are new."""

    memory: Memory
    tracking: Tracking
    channels: Floats
    fresh: int


def suits(spec: Spec) -> bool:
    """Whether a spec leaves the targets and the thresholds to Tocsin, so that they may be tracked."""
    plain = spec.dictionary.kind == "auto" and spec.standardize and spec.dependence == "auto"
    return plain and spec.targets is None and spec.threshold == "guaranteed"


def learn(
    spec: Spec,
    training: Training,
    before: tuple[Calibration, Memory] | None = None,
    adapting: bool = True,
) -> Learnt:
    """The next detector and memory. With nothing `before`, all of the series is learnt."""
    level = level_of(spec, training.series.interval, adapting)
    data = Prepared(spec, training, level, calendar_of(spec, training.series.times, adapting))
    old = before[0].detector.conditioning.tracking if before else None
    data = replace(data, rate=is_counter(data, (old, before[1]) if before else None))
    first = not (before and old and (old.rate, old.step) == (data.rate, data.step))
    if before and training.routine and not first:
        found = kept_up(data, before[0].detector, before[1], _resolution(before[1], data))
        if found:
            return Learnt(Calibration(found[0], before[0].report), found[1])
    memory, tracking, channels, fresh = (
        _next(data, before[1], old) if before and old and not first else _first(data)
    )
    incident, resolution = data.incident[-channels.shape[1] :], _resolution(memory, data)

    # A far move to a side that does not matter is no alarm, but no part of ordinary life either.
    odd = incident + (spec.side * channels[Channel.LEVEL] < -tracking.radius)
    memory = scores.sampled(memory, channels[:, -fresh:], odd[-fresh:])
    sample = scores.levels(memory, channels[Channel.LEVEL], odd)
    quartile = min(ranks.quantile(memory.sample[1], 0.25), tracking.centre)
    paths = scores.paths(channels, incident, resolution, spec.side, quartile)
    # A slow stream's cycle is fitted to its single values, and any other's only to their means.
    unseen = _unseen(tracking, data)
    singly = unseen if memory.bins.width < 2 * data.spacing and tracking.cycles else 1.0
    if first:
        paths[[Score.WANDER, Score.BURST]] *= unseen
        paths[[Score.SPIKE, Score.DIP, Score.NOISE]] *= singly
    peaks = memory.peaks.spanning(fresh, data.week)

    dependence = scores.dependence(channels, odd)

    def evidence() -> Evidence:
        known = peaks.plus(paths[:, -fresh:], incident)
        # A change that is under way must not raise its own threshold.
        under_way = np.sum(incident == incident[-1]) * bool(incident[-1])
        known = known.without([*training.confirmed, *[(under_way, 0)] * bool(under_way)])
        # Dependent values' thresholds are less sure, so for them the unused share stays a margin.
        unused = 0.0 if spec.spike else 4 * tuning.SINGLE_SHARE
        spare = max((1 + unused) / max(dependence.values()), 1.0)
        return Evidence(level, known, resolution, data.repeating, dependence, spec.side, spare)

    # Lasting changes are from now on measured from the sample's median.
    median = float(sample.quantiles([0.5])[0])
    channels[Channel.LEVEL] -= median
    moves = Law.of(scores.ordinary(channels[Channel.MOVE, 1:], incident[1:]))
    centred = replace(sample, values=(sample.values - median) * singly)
    solved = tracked_lanes.increments(
        evidence(),
        centred,
        moves,
        memory.sample[1],
        _week(memory, tracking, data),
        bool(tracking.cycles),
    )
    paths = np.fmax(paths, scores.sums(channels, incident, solved))
    known, peaks = evidence(), peaks.plus(paths[:, -fresh:], incident)
    memory = replace(
        memory, peaks=peaks, sample=memory.sample - [[median], [0]], solved_at=memory.learnt
    )
    memory = reviewed(memory, tracking, 0 if first else fresh)

    bins = None if tracking.quick_cycle else memory.bins
    beat = rhythm.find(data.values[data.latest], bins, data.spacing, 100 * level.spacing)
    radius = max(
        tuning.CLIP_RADIUS * peaks.usual(Score.USUAL, 6 * max(tuning.BLOCK / peaks.block, 1)),
        resolution,
    )
    tracking = replace(
        tracking,
        median=(tracking.median or 0.0) + median,
        radius=radius,
        roughness=peaks.usual(Score.ROUGHNESS, 2 * max(tuning.BLOCK / peaks.block, 1)),
        jump=beat.jump if beat else LARGEST,
        time_constant=_time_constant(tracking, radius, peaks.observations, data.spacing)
        if adapting
        else 0,
    )
    lanes, reports = zip(
        *tracked_lanes.build(known, solved, beat, spec.spike, quartile), strict=True
    )
    detector = Detector(
        data.conditioning(tracking),
        lanes,
        spec.rule,
        level.prior,
        spec.after_alarm,
        level.quiet,
        Relevance.of(spec),
        level.arl0,
    )
    size = peaks.observations
    report = tracked_report.report(spec, level, size, tracking, memory.bins, beat, list(reports))
    return Learnt(Calibration(detector, report), memory)


def _week(memory: Memory, tracking: Tracking, data: Prepared) -> Floats:
    """The lowest and highest value, less the trend, in each bin of a week that outlasts the sample."""
    bins = memory.bins.minus(tracking.trend(memory.bins.centres))
    count = int(8 * DAY / bins.width) * (tuning.SAMPLE_SPAN * data.spacing < 8 * DAY)
    table = np.array([bins.low, bins.high])[:, len(bins) - min(count, len(bins)) :]
    return table[:, np.isfinite(table[0])]


def _time_constant(tracking: Tracking, radius: float, observations: int, spacing: float) -> float:
    """A level that climbs far is a sum of growth, whose errors add up too. It is followed more closely."""
    climbing = abs(tracking.slope) * spacing * tuning.USUAL_SPAN > radius
    return tuning.USUAL_SPAN / 2 if climbing else min(tuning.LONG_SPAN, 2 * observations)


def _first(data: Prepared) -> _Judged:
    """A memory and a model from nothing. The values are judged by a model that has seen them."""
    memory, tracking = from_nothing(data)
    start = max(data.training.since, 0)
    tracking = levelled(tracking, data, slice(start, None))
    channels = data.channels(tracking, start)[0]
    return _Judged(memory, tracking, channels, channels.shape[1])


def _unseen(tracking: Tracking, data: Prepared) -> float:
    """How much further a trend or a cycle will stray from values that it was not fitted to."""
    longest = max((cycle.period for cycle in tracking.cycles), default=0.0)
    turns = max(float(np.ptp(data.clock)) / longest, 2.0) if longest else 1e9
    return 2.0 if tracking.slope else math.sqrt((turns + 1) / (turns - 1))


def _next(data: Prepared, memory: Memory, old: Tracking) -> _Judged:
    training, since = data.training, max(data.training.since, 0)
    memory, tracking = modelled(memory, data, old)
    # The new trend starts from 0 at the latest value.
    carried = float(old.trend(data.clock[-1:])[0])
    memory = replace(memory, sample=memory.sample + [[0], [carried]])
    channels, trackers = data.channels(old, min(since, len(data.values) - training.fresh))
    channels[Channel.PLAIN] += carried
    if training.settling:
        return _settled(data, memory, levelled(tracking, data, slice(since, None)), channels)
    if not trackers["count"]:  # all of the training set was an incident
        trackers["long"], trackers["centre"] = old.level, old.centre
    level, centre = (float(trackers[name]) + carried for name in ("long", "centre"))
    median = (old.level if old.median is None else old.median) + carried
    if tracking.long_cycle and old.long_cycle and tracking.long_cycle is not old.long_cycle:
        # Folding centres a cycle afresh, which is no change of the level.
        phases = data.clock[-1] + tracking.long_cycle.period * np.linspace(0, 7, 200)
        centring = ranks.median(tracking.long_cycle.at(phases) - old.long_cycle.at(phases))
        level, median = level - centring, median - centring
    tracking = replace(tracking, level=level, centre=centre, median=median, radius=old.radius)
    # A level that was tracked under another model is no guide.
    moved = (tracking.forecast(data.clock) - old.forecast(data.clock))[data.latest].mean() + carried
    if abs(moved) > old.radius or bool(old.long_cycle) != bool(tracking.long_cycle):
        tracking = replace(levelled(tracking, data, data.latest), centre=centre, radius=old.radius)
        memory = replace(memory, sample=memory.sample * [[np.nan], [1]])
        channels[Channel.LEVEL] = data.channels(tracking, len(data.values) - channels.shape[1])[0][
            Channel.LEVEL
        ]
    return _Judged(memory, tracking, channels, training.fresh)


def _settled(data: Prepared, memory: Memory, tracking: Tracking, before: Floats) -> _Judged:
    """A new baseline, after the channels `before` it under the old one.

    If its noise is plainly larger, so is all that the stream may do. If it is smaller, only the noise is.
    """
    channels = data.channels(tracking, max(data.training.since, 0))[0]
    peaks, move = memory.peaks, ranks.median(channels[Channel.MOVE])
    high, low = (peaks.usual(each, 2) for each in (Score.NOISE, Score.STEADINESS))
    doubt, factor = 1 + 3 / math.sqrt(channels.shape[1]), move * math.sqrt(low / (high or np.inf))
    rough = max(peaks.usual(Score.ROUGHNESS, 2) / 1.3, _resolution(memory, data))
    if move > doubt * max(high, rough):
        factor = min(factor or np.inf, 1.3 * move / rough)
        peaks = peaks.scaled(factor, range(Score.REPEATS)).scaled(1 / factor, [Score.STEADINESS])
        memory = replace(memory, peaks=peaks, sample=memory.sample * [[factor], [1]])
    elif 0 < move * doubt * low < 1 and factor:
        peaks = peaks.scaled(factor, [Score.NOISE]).scaled(1 / factor, [Score.STEADINESS])
        memory = replace(memory, peaks=peaks)
    # Only a level far beyond the history counts a step that has lasted among what the stream does.
    # To a constant stream every move is news.
    beyond = data.level.spacing > tuning.INCIDENTS_PER_FALSE_ALARM * memory.peaks.observations
    if beyond and not peaks.constant:
        channels = np.hstack([before[:, : -channels.shape[1]], channels])
    return _Judged(memory, tracking, channels, min(channels.shape[1], data.training.fresh))


def _resolution(memory: Memory, data: Prepared) -> float:
    """The step under which nothing alarms. With none ever seen, it is the values' own rounding.

    The steps of a gauge that sits still add up, so several count as one.
    """
    rounding = max(1e-12 * float(np.abs(data.values[data.latest]).min()), 1e-100)
    return max(memory.resolution * (8 if memory.still else 1), rounding)
