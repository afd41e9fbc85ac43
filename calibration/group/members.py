"""What a group learns of each member alone: what to expect of it, and how far it usually strays."""

from dataclasses import replace

import numpy as np

from calibration import expectation
from calibration.baseline import trend
from calibration.engine.layout import Channel
from calibration.engine.members import BURST, DEVIATION, JUMP, PLAIN, SHIFT
from calibration.engine.panel import Member
from calibration.engine.tracking import Tracking
from calibration.group.memory import Record
from calibration.memory import Memory
from calibration.terms import ranks
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.sample import SMALLEST_SAMPLE, Series
from calibration.terms.tuning import KNEE, MEMBER_CLIP, SELDOM
from calibration.threshold.peaks import KEPT
from calibration.threshold.rarity import block_peaks
from calibration.training import Prepared

# A member's scale is the peak that one block in so many passes, and at least this share of its record,
# so that one which has leapt before makes no news by leaping again.
_ANCHOR, _OF_RECORD = 8, np.array([0.0, 0.0, 0.25])
# A member that has never moved takes this share of its size as its scale. If its size is zero, any
# move counts for the second figure.
_TINY, _FIRST_MOVE = 0.01, 4.0
# A member is searched for cycles and trends once its spectrum has a line that noise shows once in
# e to this power, or a value lies this many times as far out as one in twenty does.
_LINE, _FAR = 7.0, 6.0
# A shift of this many usual peaks is no trace that a fault has left, such as a fuller cache.
_OUT = 1000.0
# Means of this many rows vary no more than this many times as much as independent values' would.
_STRETCH, _DEPENDENT = 16, 1.3


def expected(
    group: Prepared, values: Floats, counter: bool, before: tuple[Tracking, Memory] | None
) -> tuple[Tracking, Memory | None] | None:
    """What to expect of a member, from its column. None if it has too few values to say."""
    training, known = group.training, np.isfinite(values)
    place = np.append(0, known.cumsum())
    since, first = (
        int(place[max(row, 0)]) for row in (training.since, len(values) - training.fresh)
    )
    if place[-1] < SMALLEST_SAMPLE:
        return None
    whole, size = training.series, len(values)
    series = Series(np.clip(values, -LARGEST, LARGEST), whole.positions, whole.times)[known]
    own = replace(
        training,
        series=series,
        fresh=max(len(series) - first, 1),
        incidents=tuple(
            (int(place[a]), int(place[min(b, size)])) for a, b in training.incidents if a < size
        ),
        since=min(since, len(series) - SMALLEST_SAMPLE // 2),
    )
    data = Prepared(
        group.spec.model_copy(update={"direction": "both"}),
        own,
        group.level,
        group.calendar,
        counter,
    )
    if data.timed != group.timed:
        return None
    counts_up = training.counter and trend.counts_up(series.values)
    memory: Memory | None
    if before or counts_up or _has_pattern(data.values):
        tracking, memory = expectation.expected(data, before)
        tracking = replace(tracking, roughness=_roughness(data, tracking))
    else:
        plain = Tracking(0.0, 0.0, 0.0, 0, step=data.step, rate=counter)
        tracking, memory = expectation.levelled(plain, data, slice(own.since, None)), None
    # A move to the side that does not matter raises no alarm, so it would drag the mean.
    if tracking.median is not None and group.spec.side * (tracking.median - tracking.level) > 0:
        tracking = replace(tracking, level=tracking.median)
    return tracking, memory


def _roughness(data: Prepared, tracking: Tracking) -> float:
    """The usual peak of the mean move, beyond which a member's jumps count for less."""
    found = data.channels(tracking, 0)[0][Channel.ROUGHNESS]
    return ranks.median(block_peaks(found))


def _has_pattern(values: Floats) -> bool:
    distances = np.abs(values - ranks.median(values))
    if not distances.any():
        return False
    power = np.abs(np.fft.rfft((values - values.mean()) / distances.max())) ** 2
    line = power.max() > (np.log(len(power)) + _LINE) * power.mean()
    return bool(line or distances.max() > _FAR * ranks.quantile(distances, 0.95))


def leaps(record: Record) -> bool:
    """Whether it has twice moved far more than it does in most blocks. Once may have been a fault."""
    peaks = np.sort(record.peaks[JUMP, record.calm])
    return len(peaks) > 2 and bool(peaks[-2] > _FAR / 2 * peaks[len(peaks) // 2])


def with_peaks(record: Record, own: Floats, calm: np.ndarray, side: int) -> Record:
    """With further rows of what `survey` shows of the member."""
    moves = own[:, [JUMP, BURST, SHIFT]].T
    sizes = np.maximum(side * moves, 0) if side else np.abs(moves)
    present = block_peaks(np.isfinite(sizes[0]) * 1.0) > 0
    peaks = block_peaks(np.nan_to_num(sizes))[:, present]
    quiet = block_peaks(1.0 - calm)[present] == 0
    return Record(
        np.hstack([record.peaks, peaks])[:, -KEPT:],
        np.append(record.calm, quiet)[-KEPT:],
        record.memory,
    )


def is_out(member: Member, record: Record, own: Floats) -> bool:
    """Whether, in these rows of what `survey` shows, it has made its first shift or a huge one."""
    most = _OUT if np.any(record.peaks[:, record.calm] > member.shift / 2) else _FAR
    return member.shift > 0 and bool(np.any(np.abs(own[:, SHIFT]) > most * member.shift))


def scaled(member: Member, record: Record, own: Floats, side: int) -> Member:
    """With its scales, from its record and its latest calm rows."""
    tracking, deviations = member.tracking, own[np.isfinite(own[:, DEVIATION]), DEVIATION]
    deviations = deviations[side * deviations >= 0]
    rounding = 1e-9 * abs(tracking.level)
    sizes = record.peaks.max(axis=0)
    moves = sizes[sizes > rounding]
    if not len(moves):
        scale = _TINY * abs(tracking.level) or 1 / LARGEST
        cap = _FIRST_MOVE if scale <= 1 / LARGEST else Member.cap
        return replace(
            member, jump=scale, burst=scale, shift=scale, noise=scale, knee=Member.knee, cap=cap
        )
    ranked = np.sort(record.peaks, axis=1)
    anchors = ranked[:, -1 - ranked.shape[1] // _ANCHOR]
    highest = record.peaks[:, record.calm].max(axis=1, initial=0.0)
    step = ranks.median(record.peaks[0][record.peaks[0] > rounding].tolist() or moves)
    resolution = record.memory.resolution if record.memory else 0.0
    # A lone move shows whole in a jump, by a third in a burst, and in a shift only if it lasts.
    least = np.maximum(step * np.array([1, 1 / 3, 1 / 8]), min(resolution, step))
    jump, burst, shift = np.max([anchors, _OF_RECORD * highest, least], axis=0).tolist()
    noise = float(np.sqrt(np.mean(deviations**2))) if len(deviations) else 0.0
    for _ in range(3 if noise else 0):  # so that the clipped values have a variance of 1
        noise = float(
            np.sqrt(np.mean(np.clip(deviations, -MEMBER_CLIP * noise, MEMBER_CLIP * noise) ** 2))
        )
    noise = max(noise, step / 2 / MEMBER_CLIP)
    plain = own[np.isfinite(own[:, PLAIN]), PLAIN]
    knee = KNEE if np.sum(np.abs(np.diff(plain)) > rounding) < SELDOM * len(plain) else Member.knee
    return replace(
        member, jump=jump, burst=burst, shift=shift, noise=noise, knee=knee, cap=Member.cap
    )


def independent(deviations: Floats, side: int) -> bool:
    """Whether the members' calm rows look independent of each other in time. Most must vary."""
    count = len(deviations) // _STRETCH
    rows = np.nan_to_num(deviations[: count * _STRETCH])
    varying = np.mean(np.diff(rows, axis=0) != 0, axis=0) > 0.2 if count else np.zeros(1, bool)
    if count < 8 or varying.sum() < 0.9 * max(np.sum(np.any(rows != rows[0], axis=0)), 1):
        return False
    rows = rows[:, varying] - np.median(rows[:, varying], axis=0)
    # A far move to the side that does not matter raises no alarm, so it lies among the calm rows.
    rows *= side * rows > -_FAR * np.median(np.abs(rows), axis=0) - 1e-100
    radius = 2 * np.quantile(np.abs(rows), 0.95, axis=0)
    rows = np.clip(rows, -radius, radius) / radius
    ratios = (
        _STRETCH * rows.reshape(count, _STRETCH, -1).mean(axis=1).var(axis=0) / rows.var(axis=0)
    )
    error = np.sqrt(2 / count)
    worst = (1 + error / 3 * (np.sqrt(2 * np.log(len(ratios))) + 2.5)) ** 3
    return bool(
        ratios.mean() < _DEPENDENT + 2 * error / np.sqrt(len(ratios)) and ratios.max() < worst
    )
