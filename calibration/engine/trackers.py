"""Compiled: following a stream's level at several speeds, and the channels that this gives.

A sharp dip may lie well inside a stream's slow wandering, and a small lasting shift well inside
its noise. So each channel sets a short view of the stream against a longer one.
"""

import numpy as np

from calibration.engine.compiling import compiled, inner, viewed
from calibration.engine.cycle import month_day
from calibration.engine.layout import CYCLE, PHASE, TRACKING, Channel
from calibration.formats.records import RECENT, TRACKERS, Buffer, Record
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.tuning import BURST_SPAN, ROUGH, ROUGHNESS_SPAN, SHORT_SPAN, USUAL_SPAN

# A switch may take this many observations.
_SWITCH = 3
# A level's errors do not shrink with the noise, so a quiet phase counts at most this much for a sum.
_MOST_WEIGHT = 2.0
# Rows that hold the forecast and its spreads, until their channels take their place.
_FORECAST, _ABOVE, _BELOW = Channel.NEAR.value, Channel.SHOWN.value, Channel.SHORT.value
_TRACKING, _CYCLE = TRACKING.itemsize, CYCLE.itemsize


@inner(forceinline=True)
def _within(x: float, radius: float) -> float:
    return min(max(x, -radius), radius)


@inner(forceinline=True)
def _median(recent: Record) -> float:
    """Of seven values, by a network of exchanges, which takes no branch."""
    a, b, c, d, e, f, g = (
        recent[0],
        recent[1],
        recent[2],
        recent[3],
        recent[4],
        recent[5],
        recent[6],
    )
    a, f = min(a, f), max(a, f)
    a, d = min(a, d), max(a, d)
    b, g = min(b, g), max(b, g)
    c, e = min(c, e), max(c, e)
    b = max(a, b)
    d, f = min(d, f), max(d, f)
    c, g = min(c, g), max(c, g)
    c, d = min(c, d), max(c, d)
    d, e = min(d, g), min(e, f)
    b, e = min(b, e), max(b, e)
    return float(min(max(b, d), e))


@inner(forceinline=True)
def _rate(now: Record, total: float, clock: float, wrap: float, usual: float) -> float:
    """A counter's rate. Its first reading, and the first after a restart, count as `usual`."""
    rise, elapsed, restarted = total - now.total, clock - now.clock, total < now.total / 2
    now.total, now.clock = total, clock
    if wrap and -wrap < rise < -wrap / 2:
        rise, restarted = rise + wrap, False
    if now.count == 0 or elapsed <= 0 or restarted:
        return usual
    return _within(rise / elapsed, LARGEST)


@inner(forceinline=True)
def _cycles(packed: Buffer, head: Record, clock: Floats, out: Floats, at: int | np.intp) -> None:
    """Fill the rows _FORECAST, _ABOVE and _BELOW. They do not depend on the past, so this goes quickly."""
    tables_at = _TRACKING + head.cycles * _CYCLE
    cycles: Record = viewed(packed[_TRACKING:tables_at], CYCLE)
    phases: Record = viewed(packed[tables_at:], PHASE)
    step, slope, origin = head.step, head.slope, head.origin
    for i in range(len(clock)):
        column = np.uintp(at + i)
        out[_FORECAST, column] = _within(slope * (clock[i] * step - origin), LARGEST)
        out[_ABOVE, column] = out[_BELOW, column] = 1.0
    for cycle in cycles:
        start, period, bins, last, first = cycle.origin, cycle.period, cycle.bins, np.nan, 0
        for i in range(len(clock)):
            turns = (clock[i] * step - start) / period
            turn = np.floor(turns)
            if turn != last:
                last, first = turn, int(cycle.starts[int(turn) % cycle.kinds])
            place = month_day(turn) + 0.5 if cycle.monthly else (turns - turn) * bins
            cell = min(max(int(place), 0), bins - 1)
            phase, column = phases[np.uintp(first + cell)], np.uintp(at + i)
            out[_FORECAST, column] += phase.offset + phase.rise * (place - cell - 0.5)
            out[_ABOVE, column] *= phase.above
            out[_BELOW, column] *= phase.below


@inner(forceinline=True)
def _slot(count: int, size: int) -> np.uintp:
    """A place in a ring. Unsigned indices spare numba's test for negative ones."""
    return np.uintp(count) % np.uintp(size)


@compiled()
def track(
    packed: Buffer,
    state: Buffer,
    values: Floats,
    clock: Floats,
    held: bool | np.bool_,
    out: Floats,
    at: int | np.intp,
) -> None:
    """Fill `out` from column `at` with each Channel. In an incident the slow levels are `held`."""
    head: Record = viewed(packed, TRACKING)[0]
    now: Record = viewed(state, TRACKERS)[0]
    radius, recent, raw = head.radius, now.recent, now.raw
    _cycles(packed, head, clock[: len(values)], out, at)
    for i in range(len(values)):
        time, column = clock[i] * head.step, np.uintp(at + i)
        trend = _within(head.slope * (time - head.origin), LARGEST)
        forecast, above, below = out[_FORECAST, column], out[_ABOVE, column], out[_BELOW, column]
        x = _within(values[i], LARGEST)
        if head.rate:
            x = _rate(
                now, x, time, head.wrap, forecast + (_median(recent) if now.count else head.level)
            )
        residual = x - forecast
        if now.count == 0:
            now.long, now.centre, now.residual = head.level, head.centre, residual
            for place in range(RECENT):
                recent[place], raw[place % _SWITCH] = residual, x
        if now.count <= RECENT and not now.primed:
            now.short = now.usual = _median(recent)

        median = _median(recent)
        if held and abs(median - now.usual) < abs(median - now.short) / 4:  # it has come back
            now.short = now.usual
        if held:  # a burst is over as soon as the values are back
            now.burst = _within(now.burst, abs(median - now.usual) + abs(residual - now.usual))
        near, short = residual - median, residual - now.short
        usual, long = residual - now.usual, residual - now.long
        out[Channel.VALUE.value, column], out[Channel.NEAR.value, column] = x, near
        out[Channel.DEVIATION.value, column], out[Channel.SHOWN.value, column] = long, usual
        now.run = now.run + np.sign(short) if now.run * short > 0 else np.sign(short)
        out[Channel.SHORT.value, column], out[Channel.RUN.value, column] = (
            short,
            max(abs(now.run), 1),
        )
        up, down = 1 / above, 1 / below
        near, short = near * (up if near > 0 else down), short * (up if short > 0 else down)
        usual, long = usual * (up if usual > 0 else down), long * (up if long > 0 else down)
        if now.roughness > ROUGH * head.usual_roughness > 0:
            near *= np.sqrt(max(ROUGH * head.usual_roughness / now.roughness, 0.25))
        beyond = x - trend - now.centre
        if head.side:  # the return from a move to the other side is no change either
            far = max(head.side * long, -radius)
            near, short = head.side * max(min(head.side * near, far), 0), head.side * short
            beyond = head.side * max(head.side * beyond, 0)
            pulled, short = head.side * max(min(short, far), -radius), head.side * short
        else:
            pulled = short
        now.above, now.below = above, below
        move = abs(residual - now.residual) * min(up, down)

        now.burst += (pulled - now.burst) * (1 / BURST_SPAN)
        now.roughness += (min(move, 2 * radius) - now.roughness) * (1 / ROUGHNESS_SPAN)
        now.short += _within(short, radius) * (
            1 / SHORT_SPAN if now.primed else max(1 / (now.count + 1), 1 / SHORT_SPAN)
        )
        now.repeats = (
            now.repeats + 1 if now.count and x == raw[_slot(now.count - 1, _SWITCH)] else 0
        )
        now.wait = 0 if abs(x - raw[_slot(now.count, _SWITCH)]) > head.jump else now.wait + 1
        out[Channel.SHARP.value, column], out[Channel.BURST.value, column] = near, now.burst
        out[Channel.RESIDUAL.value, column], out[Channel.USUAL.value, column] = long, usual
        out[Channel.RANGE.value, column] = beyond
        level = residual - head.median
        out[Channel.LEVEL.value, column] = level * min(up if level > 0 else down, _MOST_WEIGHT)
        out[Channel.MOVE.value, column], out[Channel.PLAIN.value, column] = move, x - trend
        if head.side * now.burst < 0:
            out[Channel.BURST.value, column] = 0.0
        out[Channel.ROUGHNESS.value, column] = now.roughness
        out[Channel.REPEATS.value, column], out[Channel.WAIT.value, column] = now.repeats, now.wait
        if not held:
            now.usual += _within(usual, radius) * (
                1 / USUAL_SPAN if now.primed else max(1 / (now.count + 1), 1 / USUAL_SPAN)
            )
        # A far move to the other side is held as an incident would be, until the usual level has followed.
        aside = head.side * long < -radius <= head.side * (now.usual - now.long)
        if not held and not aside:
            now.long += _within(long, radius) * head.long
            now.centre += _within(x - trend - now.centre, 3 * radius) * head.long
        # A job's values must not drag the median away from what follows the job.
        weight = up if residual > median else down
        recent[_slot(now.count, RECENT)] = (
            residual if weight >= 1 else median + (residual - median) * weight
        )
        raw[_slot(now.count, _SWITCH)] = x
        now.residual, now.count = residual, now.count + 1


@compiled()
def calm(state: Buffer, restarting: bool) -> None:
    """Forget an incident that has ended, so that its end is no change of its own."""
    now: Record = viewed(state, TRACKERS)[0]
    near = _median(now.recent)
    now.burst = 0.0
    if restarting:
        now.roughness, now.repeats, now.wait = 0.0, 0, 0
    if abs(now.short - near) > abs(now.usual - near):
        now.short = now.usual


@inner(forceinline=True)
def tolerate(state: Buffer) -> None:
    """Keep the short level from following a tolerated change, so that its end is no change of its own."""
    now: Record = viewed(state, TRACKERS)[0]
    now.short = now.usual
