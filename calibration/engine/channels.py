"""Compiled: conditioning, from values to the channels that lanes read."""

import numpy as np

from calibration.engine.compiling import compiled, inner, viewed
from calibration.engine.layout import BIN, FIXED_ROWS, parts
from calibration.formats.records import Buffer, Record
from calibration.terms.distribution import LARGEST, Floats

# An outlier is screened only if this many observations have passed since the last one.
LONE = 20


@inner(forceinline=True)
def _bounded(x: float) -> float:
    return LARGEST if x > LARGEST else -LARGEST if x < -LARGEST else x


@inner()
def condition(
    header: Record, bins: Record, now: Record, values: Floats, clock: Floats, out: Floats
) -> None:
    """Fill `out` with each Channel, then each value's distance from the baseline."""
    innovation, screened, residual, deviation = out[0], out[1], out[2], out[3]
    location, scale, order, gain = header.location, header.scale, header.order, header.gain
    if header.bins:
        for i in range(len(values)):
            cycles = (clock[i] - header.origin) / header.period
            place = (cycles - np.floor(cycles)) * header.bins
            left = min(max(int(place), 0), header.bins - 1)
            a, b, share = bins[left], bins[left + 1], place - left
            x = _bounded(values[i])
            deviation[i] = x - location - (a.offset + share * (b.offset - a.offset))
            residual[i] = deviation[i] / (scale * (a.spread + share * (b.spread - a.spread)))
    else:
        for i in range(len(values)):
            deviation[i] = _bounded(values[i]) - location
        for i in range(len(values)):
            residual[i] = deviation[i] / scale
    lone_low, lone_high, lags, ar = header.lone_low, header.lone_high, now.lags, header.ar
    outliers = 0
    for i in range(len(values)):
        z = screened[i] = residual[i] = _bounded(residual[i])
        innovation[i] = z * gain
        outliers += (z * gain < lone_low) | (z * gain > lone_high)
    for i in range(len(values) if order or outliers else 0):  # only these depend on the past
        z, expected = residual[i], 0.0
        for lag in range(order):
            expected += ar[lag] * lags[lag]
        if not lone_low <= (z - expected) * gain <= lone_high:
            if now.index + i - now.last_outlier > LONE:
                z = expected
            now.last_outlier = now.index + i
        screened[i], innovation[i] = z, (z - expected) * gain
        if order:
            for lag in range(order - 1, 0, -1):
                lags[lag] = lags[lag - 1]
            # A bounded memory of the past cannot explain away a large lasting shift.
            lags[0] = min(max(z, header.lag_low), header.lag_high)
    if not header.standardize:
        for i in range(len(values)):
            untouched = not header.bins and not order and screened[i] == residual[i]
            x = _bounded(values[i])
            innovation[i] = x if untouched else location + scale * innovation[i] / gain


@compiled()
def local(shifts: Record, clock: Floats) -> Floats:
    """The clock in its time zone, with each holiday moved to a quiet day."""
    if not len(shifts):
        return clock
    out, place = np.empty(len(clock)), 0
    for i in range(len(clock)):
        while place and shifts[place].since > clock[i]:
            place -= 1
        while place + 1 < len(shifts) and shifts[place + 1].since <= clock[i]:
            place += 1
        out[i] = clock[i] + shifts[place].by
    return out


@compiled()
def channels(program: Buffer, state: Buffer, values: Floats, clock: Floats) -> Floats:
    """A fixed conditioning alone: a row for each of its channels."""
    found = parts(program, state)
    out, bins = np.empty((FIXED_ROWS, len(values))), viewed(found.conditioning, BIN)
    condition(found.header, bins, found.now, values, local(found.shifts, clock), out)
    return out
