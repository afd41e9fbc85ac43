"""Compiled: what an alarm says of its change, which is who names it, when it began and how large it is."""

from typing import NamedTuple

import numpy as np

from calibration.engine.compiling import inner
from calibration.engine.incidents import one_sided
from calibration.engine.layout import Channel
from calibration.engine.relevance import shown_as
from calibration.formats.records import Record
from calibration.terms.distribution import Floats


class Change(NamedTuple):
    crossed: int
    statistic: float
    onset: int
    onset_time: float
    size: float
    value: float  # with `baseline`, NaN unless the level is tracked
    baseline: float


class Event(NamedTuple):
    """An alarm at a `row` of the batch, or what has become of its incident there."""

    row: int
    named: int  # the lane that names the alarm; or RECOVERED, SUPERSEDED or GROWN
    rarity: float  # in powers of ten over the level
    lasting: int
    change: Change


@inner(forceinline=True)
def no_change() -> Change:
    return Change(0, 0.0, 0, 0.0, 0.0, 0.0, 0.0)


@inner()
def described(
    header: Record,
    lanes: Record,
    now: Record,
    found: Record,
    crossed: int,
    seen: Floats,
    index: int,
) -> tuple[int, Change]:
    """The lane that names a crossing, and the change. `seen` is the observation's channels."""
    lane, onset, onset_time = lanes[crossed], found.onset, found.onset_time
    count, value, baseline = index - onset + 1, np.nan, np.nan
    size, side = found.sum / count, 0.0
    if header.grouped:
        onset, onset_time, size = index if lane.memoryless else onset, np.nan, 0.0
    elif header.tracked:
        if lane.channel == Channel.SHARP.value:
            # The short level is the steadier estimate, where it agrees with the last few values.
            near, short = seen[Channel.NEAR.value], seen[Channel.SHORT.value]
            size = short if abs(short - near) < abs(near) / 4 else near
        elif lane.channel == Channel.BURST.value:
            size = seen[Channel.SHORT.value]
            onset, onset_time = index - int(seen[Channel.RUN.value]) + 1, np.nan
        elif shown_as(lane) == Channel.RANGE.value:
            size = seen[Channel.RANGE.value]
        elif lane.channel == Channel.REPEATS.value or lane.channel == Channel.WAIT.value:
            onset, onset_time = index - int(seen[lane.channel]), np.nan
        side, value = 1.0 if seen[lane.channel] > 0 else -1.0, seen[Channel.VALUE.value]
        baseline = value - (size if lane.memoryless else seen[Channel.DEVIATION.value])
    else:
        run = index - now.run_start + 1
        sharp = run >= 3 or (run == 2 and abs(now.run_sum) > found.size / 3)
        side = now.run_sum if sharp else found.sum * one_sided(found, 0.8)
        # The lane's own onset is early for a change far above its target; a sharp run then fits better.
        better = run > 0 and now.run_sum**2 / run > found.sum**2 / count
        if better and not lane.memoryless and (sharp or one_sided(found, 0.5)):
            onset, onset_time, size = now.run_start, now.run_time, now.run_sum / run
    named = crossed if lane.rise < 0 or side == 0 else lane.rise if side > 0 else lane.fall
    statistic = found.statistic + header.offset
    return named, Change(crossed, statistic, onset, onset_time, size, value, baseline)
