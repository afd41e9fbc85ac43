"""Compiled: conditioning for a group, from a row of its members' values to the channels that lanes read.

Each member is tracked as a stream is, and set against its own usual peaks. The channels pool them:

| channel | lane | pools |
|---|---|---|
| SHARP | `jump` | every member's distance from its last few values |
| BURST | `burst` | the member whose last three values are furthest out |
| RANGE | `shift` | the member that has been out the furthest for a while |
| MANY | `many` | every member that has been out for a while |
| ROUGHNESS | `disagree` | what the other members and the last two rows do not explain |
| USUAL | `like` | how far the row looks like a known incident |
"""

from typing import NamedTuple

import numpy as np

from calibration.engine.compiling import compiled, inner, viewed
from calibration.engine.layout import MEMBER, PANEL, ROWS, Channel
from calibration.engine.trackers import track
from calibration.formats.records import (
    MEMBER_STATE,
    POOL,
    RECENT,
    TRACKERS,
    WINDOW,
    Buffer,
    Record,
)
from calibration.terms.distribution import Floats
from calibration.terms.tuning import BURST_SPAN, MEMBER_CLIP, MEMBER_INCIDENT_SPAN, QUIET, TOUCHED

# A member is part of an incident if it is out within this many rows of a crossing.
_JOINING = 20
# Independent members are summed over each of these numbers of rows.
_WINDOWS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, WINDOW)
# In spreads: how far a member's value goes into the regression, and what it leaves into the mean square.
FURTHEST, ODDEST = 8.0, 5.0
# What `pool` shows of each member.
JUMP, BURST, SHIFT, DEVIATION, PLAIN, EXPECTED = range(SHOWN := 6)
_PANEL, _MEMBER, _POOL = PANEL.itemsize, MEMBER.itemsize, POOL.itemsize
_TRACKERS, _MEMBER_STATE = TRACKERS.itemsize, MEMBER_STATE.itemsize


class Parts(NamedTuple):
    panel: Record
    members: Record
    now: Record
    trackers: Buffer
    states: Record
    windows: Record


@compiled(inline="always")  # numba cannot return a record in a tuple
def parts(packed: Buffer, state: Buffer) -> Parts:
    panel: Record = viewed(packed, PANEL)[0]
    states_at = _POOL + panel.members * _TRACKERS
    windows_at = states_at + panel.members * _MEMBER_STATE
    return Parts(
        panel,
        viewed(packed[_PANEL : _PANEL + panel.members * _MEMBER], MEMBER),
        viewed(state, POOL)[0],
        state[_POOL:states_at],
        viewed(state[states_at:windows_at], MEMBER_STATE),
        viewed(
            state[windows_at : windows_at + 4 * WINDOW * panel.members * panel.windows], np.float32
        ),
    )


@inner(forceinline=True)
def _counted(x: float, member: Record, side: int, least: float) -> float:
    """As much of a distance as matters."""
    size = max(abs(x) - max(least, member.tolerated[int(x < 0)]), 0.0)
    return 0.0 if side * x < 0 else float(np.sign(x) * size)


@inner(forceinline=True)
def _scaled(x: float, scale: float, cap: float) -> float:
    return min(max(x * scale, -cap), cap)


@inner(forceinline=True)
def _in_peaks(x: float, scale: float, member: Record) -> float:
    size = abs(x * scale)
    if size > member.knee:
        size = member.knee * (1 + np.log(size / member.knee))
    return float(np.sign(x) * min(size, member.cap))


@inner(forceinline=True)
def _beyond(x: float, moved: float) -> float:
    return x - min(max(x, min(moved, 0.0)), max(moved, 0.0))


@inner()
def pool(
    packed: Buffer, state: Buffer, row: Floats, clock: float, held: bool, out: Floats, each: Floats
) -> None:
    """Fill the first column of `out` with the channels, and `each`, unless it is empty, with a column
    for each member in its own units.

    In an incident, the levels of the members that are out are `held`. How far each has `moved` is followed
    apart, and the channels show only what is beyond that, so that a further change still shows.
    """
    panel, members, now, trackers, states, windows = parts(packed, state)
    own, clocks = np.empty((ROWS, 1)), np.full(1, clock)
    plain, scores = np.full(len(members), np.nan), np.zeros(len(members))
    jump = burst = shift = many = like = now.away = 0.0
    for i in range(len(members)):
        member, it = members[i], states[i]
        it.jump = it.burst = it.score = 0.0
        if not np.isfinite(row[member.column]):
            it.value = np.nan
            continue
        mine = trackers[i * _TRACKERS : (i + 1) * _TRACKERS]
        value = row[member.column : member.column + 1]
        track(
            packed[member.start : member.stop],
            mine,
            value,
            clocks,
            np.bool_(False),
            own,
            np.intp(0),
        )
        tracked: Record = viewed(mine, TRACKERS)[0]
        residual = own[Channel.DEVIATION.value, 0]
        median = residual - own[Channel.NEAR.value, 0]
        if tracked.count <= RECENT + 1:
            it.level = median if panel.following else 0.0
            it.value = np.nan
            continue
        it.value, it.deviation = own[Channel.VALUE.value, 0], residual - it.level
        least = max(member.least, member.least_share * abs(it.value - it.deviation))
        weight = 1 / (tracked.above if it.deviation > 0 else tracked.below)
        near = own[Channel.SHARP.value, 0]
        choosy = panel.side or least or member.tolerated[0] or member.tolerated[1]
        if (held or choosy) and abs(near) > abs(it.deviation):  # it is only coming back
            near = it.deviation * weight
        away, lasting = _beyond(it.deviation, it.moved), _beyond(median - it.level, it.moved)
        near = near if abs(near) < abs(away * weight) or not it.moved else away * weight
        away *= weight
        three = (away + it.recent[0] + it.recent[1]) / 3
        it.recent[1], it.recent[0] = it.recent[0], away
        it.lasting += (lasting * weight - it.lasting) / BURST_SPAN
        plain[i] = own[Channel.RANGE.value, 0]
        if each.size:
            each[JUMP, i], each[BURST, i], each[SHIFT, i] = near, three, it.lasting
            each[DEVIATION, i], each[PLAIN, i] = away, plain[i]
            each[EXPECTED, i] = it.value - it.deviation
        it.jump = _in_peaks(_counted(near, member, panel.side, least), member.jump, member)
        it.burst = _in_peaks(_counted(three, member, panel.side, least), member.burst, member)
        it.shift = _in_peaks(_counted(it.lasting, member, panel.side, least), member.shift, member)
        joins = now.lull < _JOINING and (abs(it.shift) > 1 or not member.shift)
        if held and panel.following and (it.moved or joins):
            it.moved += (median - it.level - it.moved) / MEMBER_INCIDENT_SPAN
            moved = _counted(it.moved * weight, member, panel.side, least)
            now.away = max(now.away, abs(_in_peaks(moved, member.shift, member)))
        else:
            pull = median - it.level
            if panel.side * pull < 0 and member.noise:  # or the return would be a change
                pull = _scaled(pull, member.noise, 1.0) / member.noise
            it.level += pull * panel.following
        scores[i] = _scaled(_counted(away, member, 0, least), member.noise, MEMBER_CLIP)
        jump += np.log1p(it.jump**4)
        burst, shift = max(burst, abs(it.burst)), max(shift, abs(it.shift))
        many += np.log1p(it.shift**4)
        like += member.like * scores[i] + member.like_size * abs(scores[i])
    if panel.windows:
        shift, many = _by_windows(states, windows, scores, now.count, panel.side, held)
    weights: Record = viewed(packed[panel.weights_at :], np.float32)
    now.odd[now.count % len(now.odd)] = _disagreement(
        panel, members, states, weights, plain, scores
    )
    now.count, now.lull = now.count + 1, now.lull + 1
    out[Channel.SHARP.value, 0], out[Channel.BURST.value, 0] = jump, burst
    out[Channel.RANGE.value, 0], out[Channel.MANY.value, 0] = shift, many
    out[Channel.ROUGHNESS.value, 0], out[Channel.USUAL.value, 0] = (
        np.sort(now.odd)[len(now.odd) // 2],
        like,
    )


@inner()
def _by_windows(
    states: Record, windows: Record, scores: Floats, count: int, side: int, held: bool
) -> tuple[float, float]:
    """The log-likelihood ratios of a shift in one member and in many, at the likeliest onset.

    In an incident, a member whose latest rows have plainly come back loses its earlier ones.
    """
    members = len(scores)
    for i in range(members):
        windows[count % WINDOW * members + i] = scores[i]
    sums, done, one, many = np.zeros(members), 0, 0.0, 0.0
    latest = np.zeros(members)
    for size in _WINDOWS:
        for back in range(done, size):
            row = windows[(count - back) % WINDOW * members :]
            for i in range(members):
                sums[i] += row[i]
        done, rises, falls = size, 0.0, 0.0
        for i in range(members):
            latest[i] = sums[i] / size if size <= QUIET else latest[i]
            ratio = sums[i] ** 2 / (2 * size)
            if held and abs(sums[i]) / size - abs(latest[i]) > MEMBER_CLIP / np.sqrt(QUIET):
                windows[i::members], sums[i] = 0, 0.0
            elif ratio > 0.5 and side * sums[i] >= 0:
                states[i].score = max(states[i].score, ratio)
                mixed = ratio + np.log(TOUCHED + (1 - TOUCHED) * np.exp(-ratio))
                rises, falls = rises + mixed * (sums[i] > 0), falls + mixed * (sums[i] < 0)
                one = max(one, ratio)
        many = max(many, rises, falls)
    return one, many


@inner()
def _disagreement(
    panel: Record, members: Record, states: Record, weights: Record, plain: Floats, scores: Floats
) -> float:
    """The largest mean square, over the blocks that are whole in this row, of what is left unexplained."""
    order, found, first, at = np.empty(len(members), np.int64), 0.0, 0, 0
    sizes, count = np.zeros(panel.blocks, np.int64), 0
    for i in range(len(members)):
        if members[i].block >= 0:
            order[count], count = i, count + 1
            sizes[members[i].block] += 1
    for size in sizes:
        block, given = order[first : first + size], np.empty(3 * size, np.float32)
        for k, i in enumerate(block):
            it = states[i]
            x = _scaled(plain[i] - members[i].centre, members[i].spread, FURTHEST)
            given[k] = x if np.isfinite(plain[i]) else np.nan
            given[size + k], given[2 * size + k] = it.lag, it.older
            it.lag, it.older = given[k], it.lag
        if np.isfinite(given).all():
            left = np.zeros(size, np.float32)
            for k in range(3 * size):
                column = weights[at + k * size : at + (k + 1) * size]
                for j in range(size):
                    left[j] += given[k] * column[j]
            total = 0.0
            for k, i in enumerate(block):
                total += min(left[k] ** 2, ODDEST**2)
                states[i].odd += (left[k] ** 2 - states[i].odd) / 4
            if scores[
                block[np.argmax(np.abs(left))]
            ]:  # or the oddest has moved too little to matter
                found = max(found, total / size)
        first, at = first + size, at + 3 * size * size
    return found


@inner()
def strength(
    packed: Buffer,
    state: Buffer,
    lanes: Record,
    terms: Record,
    now: Record,
    statistics: Record,
    index: int,
) -> float:
    """How far the row goes beyond what an incident's members have moved, as a share of a threshold.

    While they stay nearly far enough out to alarm, the incident counts as crossing still. A large fault
    leaves traces, such as a fuller cache, which are no part of it.
    """
    pool, found, first = parts(packed, state).now, 0.0, 0
    pool.peak *= now.lead >= 0
    for j in range(len(lanes)):
        share = statistics[j].statistic / max(lanes[j].threshold, 1e-9)
        if lanes[j].channel == Channel.RANGE.value:
            away = pool.away * terms[first].weight / lanes[j].threshold
            pool.peak = max(pool.peak, away)
            if away > max(0.7, pool.peak / 10):
                now.last_crossing = index
        if now.lead < 0 or (lanes[j].memoryless and lanes[j].channel != Channel.ROUGHNESS.value):
            found, pool.lull = max(found, share), pool.lull * (share < 1)
        first += lanes[j].terms
    # Short of a crossing it rises slowly, or the first row of a further fault would hide the rest.
    return float(found if found >= 1 else min(found, now.peak + (found - now.peak) / BURST_SPAN))


@inner()
def calm(packed: Buffer, state: Buffer) -> None:
    """Forget an incident that has ended. Whatever a member has kept of it is that member's new level,
    unless it has no value: it may be out still when it comes back."""
    found = parts(packed, state)
    found.windows[:], found.now.odd[:] = 0, 0
    for it in found.states:
        kept = 0.0 if np.isnan(it.value) else it.moved
        it.level, it.deviation, it.moved = it.level + kept, it.deviation - kept, 0.0


@compiled()
def survey(
    packed: Buffer, state: Buffer, rows: Floats, clock: Floats, held: Record, each: Floats
) -> Floats:
    """The channels at each row, as if those `held` had been in alarm. `each` may take the members' own."""
    out, channels, none = np.zeros((ROWS, 1)), np.empty((ROWS, len(rows))), np.empty((0, 0))
    now = parts(packed, state).now
    for i in range(len(rows)):
        if i and held[i - 1] and not held[i]:
            calm(packed, state)
        now.lull = 0
        pool(packed, state, rows[i], clock[i], held[i], out, each[i] if each.size else none)
        for channel in range(ROWS):
            channels[channel, i] = out[channel, 0]
    return channels
