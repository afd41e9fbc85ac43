"""What is expected of a tracked stream or of a group's member: its resolution, trend, cycles and level."""

from dataclasses import replace

import numpy as np

from calibration.baseline import forecast, months, trend
from calibration.baseline.bins import Bins, width_for
from calibration.engine.cycle import Cycle
from calibration.engine.tracking import Tracking
from calibration.memory import Memory
from calibration.terms import ranks, tuning
from calibration.threshold.peaks import Peaks, Score
from calibration.training import LATEST, Prepared

# The long cycle is folded again after this many bins, a day of quarter-hours; sooner while young.
_REFOLD, _OUTVOTED = 96, 6
# After this many blocks under a better model, old peaks this many times the new ones are dropped, if
# they are this share of all.
_TRIAL, _EXPLAINED, _OFTEN = 12, 4.0, 0.15
# A gauge sits still if under this share of its values differ from the last, and its steps are under
# this share of its size or have taken it to this many levels.
_STILL, _TINY, _LEVELS = 0.02, 0.01, 4


def expected(data: Prepared, before: tuple[Tracking, Memory] | None) -> tuple[Tracking, Memory]:
    """Only what is expected of a series, with no thresholds. It is what a group learns of a member."""
    data = replace(data, rate=data.rate or is_counter(data, before))
    if before and (before[0].rate, before[0].step) == (data.rate, data.step):
        memory, tracking = modelled(before[1], data, before[0])
    else:
        memory, tracking = from_nothing(data)
    return levelled(tracking, data, slice(max(data.training.since, 0), None)), memory


def is_counter(data: Prepared, before: tuple[Tracking | None, Memory] | None) -> bool:
    if not data.training.counter:
        return False
    values = data.training.series.values[-LATEST:]
    if before is None:
        return trend.counts_up(values)
    if before[0] and before[0].rate:
        return trend.never_falls(values)
    return trend.counts_up(values) and trend.never_falls(before[1].bins.mean)


def from_nothing(data: Prepared) -> tuple[Memory, Tracking]:
    bins = Bins.empty(width_for(data.spacing), data.origin)
    return modelled(Memory(bins, Peaks.empty()), data, None)


def _with_resolution(memory: Memory, data: Prepared) -> Memory:
    """With the stream's resolution, and whether it sits still, brought up to date."""
    values = data.values[-LATEST:]
    steps = np.abs(np.diff(values))
    moved = steps > 1e-12 * np.abs(values[1:])
    if not moved.any():
        return memory
    beside = np.append(moved[1:], False) | np.append(False, moved[:-1])
    resolution, still, lasting = memory.resolution or np.inf, memory.still, steps[moved & ~beside]
    if moved.sum() > 20:
        resolution, still = ranks.quantile(steps[moved], 0.5 if moved.mean() < 0.8 else 0.05), False
    elif beside[
        moved
    ].any():  # a few blips may all be incidents, so they can only show a finer resolution
        resolution = min(resolution, float(steps[moved & beside].min()))
    if moved.mean() < _STILL and len(lasting) > moved.sum() / 2:
        # A gauge that falls from 1 to 0 has had an outage. One that ticks has tiny steps, or many levels.
        flat = memory.bins.mean[memory.bins.high == memory.bins.low]
        levels = len(np.unique(np.rint((flat - values[-1]) / lasting.min())))
        if lasting.min() < _TINY * np.abs(values).min() or levels >= _LEVELS:
            resolution, still = min(resolution, float(lasting.min())), True
    resolution = resolution if resolution < np.inf else 0.0
    return replace(memory, resolution=resolution, unit=memory.unit or resolution, still=still)


def modelled(memory: Memory, data: Prepared, old: Tracking | None) -> tuple[Memory, Tracking]:
    """The memory with the fresh values in its bins, and the trend and the cycles that it then gives.

    They have no level yet.
    """
    memory = _with_resolution(memory, data)
    bins, long, gain = (
        memory.bins.resized(width_for(data.spacing), data.origin),
        old.long_cycle if old else None,
        memory.gain,
    )
    search = replace(
        data.search, any=data.search.any and not memory.still, resolution=memory.resolution
    )
    clock, values, origin = data.clock[data.latest], data.values[data.latest], float(data.clock[-1])
    slope = forecast.slope(bins, clock, values, old.cycles if old else ())
    rest = values - slope * (clock - origin)
    times = data.clock[-LATEST:]  # a fold takes out a change of level by itself
    left = data.values[-LATEST:] - slope * (times - origin) - (long.at(times) if long else 0)
    quick = forecast.quick_cycle(
        times, left, data.spacing, bins.width, search, old.quick_cycle if old else None
    )
    bins = binned(bins, data, quick.cycle if quick else None, data.training.fresh if old else None)
    if old is None:
        slope = forecast.slope(bins, clock, values, ())
    end, month = bins.first + len(bins), old.month_cycle if old else None
    if long and (data.training.settling or gain != 1):
        factor = max(forecast.gain(long, clock, rest), 0.05)
        long, gain = (
            forecast.scaled(long, factor),
            1.0 if abs(gain * factor - 1) < 0.1 else gain * factor,
        )
    if (
        old is None
        or is_fold_due(replace(memory, bins=bins, gain=gain), long)
        or (gain == 1 and bool(slope) != bool(old.slope))
    ):
        level = bins.minus(slope * (bins.centres - origin))
        if (
            long
            and data.timed
            and not data.spec.timezone
            and (move := forecast.clock_change(level, long))
        ):
            bins, level = (each.moved(move) for each in (bins, level))
        level = data.unconfirmed(level)
        if data.timed and search.any:
            month = months.cycle(level.minus(long.at(level.centres)) if long else level)
        found = forecast.long_cycle(
            level.minus(month.at(level.centres)) if month else level, search
        )
        memory = replace(memory, folded_at=end)
        if found or gain <= 1:  # turns of two sizes may hide a cycle that has plainly grown
            long, gain = found.cycle if found else None, 1.0
    cycles = long, quick.cycle if quick else None
    tracking = Tracking(
        0.0, 0.0, 0.0, 0, slope, origin, *cycles, data.step, data.rate, side=data.spec.side
    )
    wrap = data.rate * (trend.wrap(data.training.series.values) or (old.wrap if old else 0.0))
    return replace(memory, bins=bins, gain=gain), replace(tracking, month_cycle=month, wrap=wrap)


def binned(bins: Bins, data: Prepared, quick: Cycle | None, fresh: int | None) -> Bins:
    """With so many of the latest values, or all of them, less any quick cycle."""
    rows = data.learnable & (np.arange(len(data.values))[::-1] < (fresh or len(data.values)))
    clock = data.clock[rows]
    return bins.plus(clock, data.values[rows] - (quick.at(clock) if quick else 0))


def is_fold_due(memory: Memory, long: Cycle | None) -> bool:
    """A cycle that has grown is kept until the new turns outvote the old."""
    bins, wait = memory.bins, min(len(memory.bins) // 8, _REFOLD)
    turns = _OUTVOTED * long.period / bins.width if long and memory.gain != 1 else wait
    return abs(bins.first + len(bins) - memory.folded_at) >= turns


def levelled(tracking: Tracking, data: Prepared, rows: slice) -> Tracking:
    """With its levels and its radius taken from these rows alone."""
    calm = data.incident[rows] == 0
    clock, values = (
        each[rows][calm if calm.mean() > 0.5 else slice(None)] for each in (data.clock, data.values)
    )
    rest = values - tracking.forecast(clock)
    median = ranks.median(rest)
    radius = tuning.CLIP_RADIUS * ranks.quantile(np.abs(rest - median), 0.995)
    level = median + float(np.clip(rest - median, -radius, radius).mean())
    centre = ranks.median(values - tracking.trend(clock))
    return replace(tracking, level=level, centre=centre, median=median, radius=radius)


def reviewed(memory: Memory, tracking: Tracking, fresh: int) -> Memory:
    """Without the old peaks that a newly learnt trend or cycle proves to have been its absence."""
    long, peaks = tracking.long_cycle, memory.peaks
    shaped, weekly = long and any(map(any, long.offsets)), long and len(long.kinds) > 1
    patterns = (tracking.slope, shaped, weekly, tracking.quick_cycle, tracking.month_cycle)
    known = memory.known | sum(1 << bit for bit, found in enumerate(patterns) if found)
    on_trial = (
        memory.on_trial + fresh if memory.on_trial else int(known != memory.known and fresh > 0)
    )
    if (recent := on_trial // peaks.block) < _TRIAL:
        return replace(memory, known=known, on_trial=on_trial)
    newer = np.arange(len(peaks.incident))[::-1] < recent
    usual = np.quantile(np.nan_to_num(peaks.heights[:, newer]), 0.8, 1, keepdims=True)
    explained = (peaks.heights > _EXPLAINED * usual) & ~newer
    dropped = explained[Score.USUAL] | explained[Score.BURST]
    # What lasts was measured from another baseline. Single values go too if they recur, as a cycle does.
    lasting = np.arange(len(Score))[:, np.newaxis] >= Score.WANDER
    unknown = lasting & (explained | dropped)
    unknown[Score.REPEATS] = False
    peaks = replace(peaks, heights=np.where(unknown, np.nan, peaks.heights))
    if dropped.sum() >= _OFTEN * np.sum(~newer):
        peaks = peaks.only(~dropped)
    return replace(memory, known=known, on_trial=0, peaks=peaks)
