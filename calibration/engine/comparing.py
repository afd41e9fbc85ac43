"""Compiled: conditioning for peers and ratios, where each member is compared with a reference.

The reference is the other members in the same row, or for a ratio with no peers its own past. Each member
has a CUSUM for each side, and the channels UP and DOWN are the highest of them.

For a count k of n, with K of N in the reference, the share k / (k + K) is about n / (n + N) whatever the
common rate is. So the increment is the log-likelihood ratio of a binomial whose odds have changed, divided
by how much more than binomial the noise is. For plain values it is that of a normal shift, clipped.
"""

import numpy as np

from calibration.engine.compiling import compiled, inner, viewed
from calibration.engine.layout import COMPARISON, ROWS, Channel
from calibration.formats.records import COMPARED, Buffer, Record
from calibration.terms import tuning
from calibration.terms.distribution import Floats

UP, DOWN = Channel.SHARP.value, Channel.BURST.value
# What `survey` shows of each member: its distance from the reference, the variance that counting alone
# gives that, and the reference.
DISTANCE, VARIANCE, REFERENCE = range(SHOWN := 3)
_COMPARISON = COMPARISON.itemsize


@inner()
def _watched(head: Record, it: Record, value: float, clock: float) -> float:
    """A running total's rate, or any other value as it is."""
    if not head.rate or not np.isfinite(value):
        return value
    rise, elapsed, known = value - it.total, clock - it.clock, it.clock != 0
    it.total, it.clock = value, clock
    return rise / elapsed if known and rise >= 0 and elapsed > 0 else np.nan


@inner()
def _median_of_others(ranked: Floats, own: float, among: bool) -> float:
    count, skip = len(ranked) - among, int(np.searchsorted(ranked, own)) if among else len(ranked)
    low, high = (count - 1) // 2, count // 2
    return float(ranked[low + (low >= skip)] + ranked[high + (high >= skip)]) / 2


@inner()
def _add(it: Record, side: int, increment: float, threshold: float) -> None:
    """Take a side's CUSUM on. One that has crossed starts again once it has fallen most of a threshold."""
    walk = max(it.walk[side] + increment, 0.0)
    it.top[side] = max(it.top[side], walk)
    if walk == 0 or (it.top[side] >= threshold and it.top[side] - walk > 0.75 * threshold):
        walk = it.top[side] = it.rows[side] = 0.0
        it.sum[side] = it.out_of[side] = it.reference[side] = 0.0
    it.walk[side] = walk


@inner()
def compare(
    packed: Buffer, state: Buffer, row: Floats, clock: float, out: Floats, each: Floats
) -> None:
    """Fill the first column of `out` with the channels, and `each` unless it is empty.

    `row` has a value and its denominator for each member. A member that is far out is no part of a reference.
    """
    head: Record = viewed(packed, COMPARISON)[0]
    spreads: Floats = viewed(packed[_COMPARISON:], np.float64)
    states: Record = viewed(state, COMPARED)
    count = min(len(row) // 2, len(states))
    values, among = np.empty(count), np.zeros(count, np.bool_)
    for m in range(count):
        values[m] = states[m].value = _watched(head, states[m], row[2 * m], clock)
        among[m] = np.isfinite(values[m]) and states[m].walk.max() < head.threshold / 2
    if head.peers and among.sum() < 2:
        among = np.isfinite(values)
    ranked, all_counts, all_totals = np.sort(values[among]), 0.0, 0.0
    for m in range(count):
        all_counts += values[m] * row[2 * m + 1] if among[m] else 0.0
        all_totals += row[2 * m + 1] if among[m] else 0.0
    out[UP, 0] = out[DOWN, 0] = out[Channel.DEVIATION.value, 0] = 0.0
    for m in range(count):
        it, x, n, others = states[m], values[m], row[2 * m + 1], len(ranked) - among[m]
        K, N = all_counts - among[m] * x * n, all_totals - among[m] * n
        if not head.peers:
            K, N, others = it.past_count, it.past_total, int(it.past_total > 0)
        if among[m]:
            it.past_count += x * n - it.past_count / tuning.LONG_SPAN
            it.past_total += n - it.past_total / tuning.LONG_SPAN
        it.absent = 0 if np.isfinite(x) and others else it.absent + 1
        for side in range(2 * (it.absent == tuning.QUIET)):
            _add(it, side, -np.inf, head.threshold)
        if not it.absent:
            reference = K / N if head.ratios else _median_of_others(ranked, x, among[m])
            place = 2 * min(m, len(spreads) // 2 - 1)
            least = max(head.least_share, head.least / max(abs(reference), 1e-100))
            least = np.log1p(least) if head.ratios or head.logs else least * abs(reference)
            noise, usual = spreads[place], max(spreads[place + 1], least)
            if head.ratios:
                distance, variance, up, down = _of_counts(x * n, n, max(K, 0.0), N, noise, usual)
            else:
                distance, variance, up, down = _of_values(
                    x, reference, others, head.logs, noise, usual
                )
            for side in range(2):
                it.rows[side], it.out_of[side] = it.rows[side] + 1, it.out_of[side] + n
                it.sum[side], it.reference[side] = (
                    it.sum[side] + x * n,
                    it.reference[side] + reference * n,
                )
                wanted = head.side != 2 * side - 1
                _add(it, side, (down if side else up) if wanted else -np.inf, head.threshold)
            out[Channel.DEVIATION.value, 0] = x - reference
            if each.size:
                each[DISTANCE, m], each[VARIANCE, m], each[REFERENCE, m] = (
                    distance,
                    variance,
                    reference,
                )
        out[UP, 0], out[DOWN, 0] = max(out[UP, 0], it.walk[0]), max(out[DOWN, 0], it.walk[1])


@inner()
def _of_counts(
    k: float, n: float, K: float, N: float, noise: float, usual: float
) -> tuple[float, float, float, float]:
    """A relative distance, its binomial variance, and the increments for a rise and for a fall."""
    sign = 1.0
    if (k + K) / (n + N) > 0.5 and k <= n and K <= N:  # the rarer outcome is the one to count
        k, K, sign = n - k, N - K, -1.0
    both, share = k + K, n / (n + N)
    poisson = both * share * (1 - share)
    if poisson <= 0:
        return np.nan, np.nan, 0.0, 0.0
    variance = max(1 - both / (n + N), 0.5) / poisson
    size = min(tuning.COMPARED_SHIFT * np.sqrt(variance + noise), np.log(3.0))
    excess, usual = (variance + noise) * poisson, min(usual, 50.0)
    up = _log_ratio(k, both, share, sign * usual, sign * size) / excess
    down = _log_ratio(k, both, share, -sign * usual, -sign * size) / excess
    return sign * (k - both * share) / poisson, variance, _tempered(up), _tempered(down)


@inner(forceinline=True)
def _log_ratio(k: float, both: float, share: float, usual: float, size: float) -> float:
    """For k of `both`: log odds that are `size` further than the `usual` distance from those of `share`."""
    return float(
        k * size
        - both * np.log((1 + share * np.expm1(usual + size)) / (1 + share * np.expm1(usual)))
    )


@inner(forceinline=True)
def _tempered(increment: float) -> float:
    most = tuning.COMPARED_MOST
    return float(
        most * (1 + np.log(increment / most)) if increment > most else max(increment, -most)
    )


@inner()
def _of_values(
    x: float, reference: float, others: int, logs: bool, noise: float, usual: float
) -> tuple[float, float, float, float]:
    distance = x - reference
    if logs:
        distance = np.log(max(x / reference, 1e-9)) if reference > 0 else np.nan
    if not np.isfinite(distance):
        return np.nan, np.nan, 0.0, 0.0
    distance /= np.sqrt(1 + 1.3 / others)  # the median of a few is noisy too
    size, clip, spread = tuning.COMPARED_SHIFT, tuning.COMPARED_CLIP, np.sqrt(noise)
    up = min(max((distance - usual) / spread, -clip), clip)
    down = min(max((-distance - usual) / spread, -clip), clip)
    return distance, 0.0, size * (up - size / 2), size * (down - size / 2)


@inner()
def further(packed: Buffer, state: Buffer, now: Record, waited: bool) -> float:
    """1 if a member has crossed that the open incident does not name, once that has `waited`; or 0."""
    threshold, found = viewed(packed, COMPARISON)[0].threshold, 0.0
    for it in viewed(state, COMPARED):
        crossed = it.walk.max() >= threshold
        if now.lead < 0:
            it.named = crossed
        elif crossed and waited and not it.named:
            it.named, found = True, 1.0
    now.peak = 0.0
    return found


@compiled()
def survey(packed: Buffer, state: Buffer, rows: Floats, clock: Floats, each: Floats) -> Floats:
    """The higher channel at each row. `each` takes what is shown of the members."""
    out, path = np.zeros((ROWS, 1)), np.empty(len(rows))
    for i in range(len(rows)):
        compare(packed, state, rows[i], clock[i], out, each[i])
        path[i] = max(out[UP, 0], out[DOWN, 0])
    return path
