"""Compiled: from crossings to alarms, and to the ends of their incidents. Streams and groups share it.

One lane leads an incident. If it is a sum, a second CUSUM on its increments says when the stream is back.
Any other crossing belongs to the same incident, unless it shows a further change.
"""

import numpy as np

from calibration.engine.compiling import inner
from calibration.engine.layout import DECADES, Channel
from calibration.engine.rules import restart
from calibration.formats.records import Record
from calibration.terms.tuning import ESCALATION

OPEN, RECOVERED, SUPERSEDED, GROWN = 0, -1, -2, -3
# The observations in which a change may set in. Their jumps are not the incident's own.
_ONSET = 8
# A change is lasting if it still crosses after this many times the wait for an incident's end.
_LASTING = 3
# In powers of ten over the level: the greatest rarity, and a growth that is worth an event.
_RAREST, _NEWS = 15.0, 0.5


@inner(forceinline=True)
def one_sided(found: Record, share: float) -> bool:
    return bool(abs(found.sum) > share * found.size)


@inner()
def _rarity(lane: Record, found: Record) -> float:
    """By how many powers of ten the level could be stricter, and the lane still cross."""
    height, below = found.statistic if lane.memoryless else max(found.statistic, found.walk), 0
    while below < DECADES - 2 and height >= lane.heights[below + 1]:
        below += 1
    low, high = lane.heights[below], lane.heights[below + 1]
    if lane.memoryless and low > 0:  # its tail is a power, where a sum's is exponential
        height, low, high = np.log(height), np.log(low), np.log(high)
    return float(min(below + (height - low) / max(high - low, 1e-9), _RAREST))


@inner()
def _strongest(lanes: Record, statistics: Record) -> int:
    """The lane that crosses by the most. A sum goes before a jump, and that before any other."""
    crossed, best = -1, -np.inf
    for j in range(len(lanes)):
        excess = statistics[j].statistic - lanes[j].threshold
        jump = lanes[j].channel == Channel.SHARP.value
        rank = (-1.0 if jump else -2 - 1 / (1 + excess)) if lanes[j].memoryless else excess
        if excess >= 0 and rank > best:
            crossed, best = j, rank
    return crossed


@inner(forceinline=True)
def _lead(now: Record, lane: int, found: Record, index: int) -> None:
    """Let a lane that has just crossed lead the incident."""
    now.lead, now.last_crossing, now.recovery = lane, index, 0.0
    now.side = np.sign(found.sum) if one_sided(found, 0.8) else 0.0
    now.held = index - found.onset + 1
    now.held_sum, now.held_squares = found.walk, found.walk**2 / now.held
    now.recent, now.recent_sum, now.recent_squares = 0, 0.0, 0.0


@inner()
def _recover(lane: Record, now: Record, z: float, quiet: int) -> None:
    """Have the leading lane's increments left their mean during the incident, and gone back to their
    usual one? No one observation counts for much, unless `quiet` says that they are slow."""
    during = now.held_sum / now.held
    variance = max(lane.variance, now.held_squares / now.held - during**2)
    gap = max(during - lane.mean, lane.least_gap)
    evidence = min(gap / variance * (lane.mean + gap / 2 - z), max(10 / quiet, 1.0))
    now.recovery = min(max(0.0, now.recovery + evidence), lane.recovery)
    now.recent, now.recent_sum = now.recent + 1, now.recent_sum + z
    now.recent_squares += z * z
    if now.recovery == 0:  # the values since the last zero belonged to the incident after all
        now.held, now.held_sum = now.held + now.recent, now.held_sum + now.recent_sum
        now.held_squares += now.recent_squares
        now.recent, now.recent_sum, now.recent_squares = 0, 0.0, 0.0


@inner()
def _follow(
    header: Record,
    lanes: Record,
    now: Record,
    statistics: Record,
    index: int,
    jump: float,
    away: float,
) -> tuple[int, int]:
    """Is the incident OPEN, RECOVERED or SUPERSEDED? If the last, also the lane that saw the change."""
    age, rising = index - now.opened, False
    leaves = jump * away > 0 and abs(away) > abs(jump) / 2  # and is no return to the baseline
    beyond = leaves and age > 2 * header.quiet and abs(jump) > ESCALATION * now.peak
    opposite, leading = away * now.side < 0, lanes[now.lead].channel
    idle = (
        leading == Channel.REPEATS.value or leading == Channel.WAIT.value
    )  # it says nothing of the level
    # A tracked stream's onset is a jump that it does not keep up, and must not hide the next.
    if header.tracked and age <= min(_ONSET, header.quiet):
        now.peak = 0.0
    elif not (beyond and opposite):
        now.peak = max(now.peak * (1 - header.fading), abs(jump))
    for j in range(len(lanes)):
        lane, found = lanes[j], statistics[j]
        run = index - found.onset + 1
        # A sum that began with the incident and keeps climbing is about to see the same change.
        began = now.opened - _ONSET <= found.onset < now.last_crossing + header.quiet
        if found.statistic < lane.threshold:
            rising |= began and found.walk > run * lane.least_gap / 3
            continue
        now.last_crossing = index
        if lane.memoryless:
            further = beyond and (lane.channel == Channel.SHARP.value or not header.tracked)
        elif idle:
            further = lane.channel == Channel.PLAIN.value and found.onset > now.opened + _ONSET
        else:
            further = j != now.lead and beyond and opposite and index - now.run_start >= 2
        if further:
            return SUPERSEDED, j
        if (
            j != now.lead
            and not (lane.memoryless or idle)
            and now.recovery >= lanes[now.lead].recovery
        ):
            later = (
                found.onset > now.opened + header.quiet + _ONSET or not lanes[now.lead].memoryless
            )
            if later and run >= header.quiet and one_sided(found, 0.9) and found.sum * now.side < 0:
                return SUPERSEDED, j
            _lead(now, j, found, index)
    back = now.recovery >= lanes[now.lead].recovery and not (rising and lanes[now.lead].memoryless)
    return RECOVERED if back and index - now.last_crossing >= header.quiet else OPEN, -1


@inner()
def _grow(header: Record, lanes: Record, now: Record, statistics: Record, index: int) -> bool:
    """Bring the incident's rarity up to date, and whether it has lasted. Is either news?"""
    before, was_lasting = now.rarity, now.lasting
    for j in range(len(lanes)):
        found = statistics[j]
        if found.statistic >= lanes[j].threshold:
            now.rarity = max(now.rarity, _rarity(lanes[j], found))
            now.lasting |= index - min(found.onset, now.opened) >= _LASTING * header.quiet
    return bool(now.rarity // _NEWS > before // _NEWS or now.lasting != was_lasting)


@inner()
def decide(
    header: Record,
    lanes: Record,
    now: Record,
    statistics: Record,
    index: int,
    z: float,
    jump: float,
    away: float,
) -> tuple[int, int]:
    """What an observation does to any open incident, and the lane whose alarm it raises, or -1.

    `z` is the leading lane's increment. `jump` is the observation's sudden move, and `away` its distance
    from the baseline. The caller describes the alarm, and then calls `conclude`.
    """
    if now.lead < 0:
        return OPEN, _strongest(lanes, statistics)
    if not lanes[now.lead].memoryless:
        _recover(lanes[now.lead], now, z, header.quiet)
    outcome, raising = _follow(header, lanes, now, statistics, index, jump, away)
    if outcome == OPEN and _grow(header, lanes, now, statistics, index):
        return GROWN, -1
    return outcome, raising


@inner()
def conclude(
    header: Record,
    lanes: Record,
    now: Record,
    statistics: Record,
    index: int,
    outcome: int,
    raising: int,
    jump: float,
) -> None:
    """Put what was decided in force."""
    afresh = outcome == RECOVERED and not lanes[now.lead].memoryless
    if outcome == RECOVERED:
        now.lead = -1
    if raising >= 0:
        now.opened, now.peak, now.rarity, now.lasting = index, abs(jump), 0.0, 0
        for j in range(len(lanes) if outcome == SUPERSEDED else 0):  # they saw the earlier change
            if statistics[j].onset < statistics[raising].onset:
                statistics[j].walk = min(statistics[j].walk, max(lanes[j].threshold, 0.0))
        _grow(header, lanes, now, statistics, index)
        if header.incidents:
            _lead(now, raising, statistics[raising], index)
    if afresh or (raising >= 0 and not header.incidents):
        restart(header, statistics, index + 1)
    for j in range(len(lanes)):
        found = statistics[j]
        if lanes[j].memoryless:
            found.onset = index + 1
        elif found.statistic > lanes[j].threshold:  # so that it can come down soon
            found.statistic = lanes[j].threshold
        elif found.statistic <= 0 < found.walk - lanes[j].threshold:
            found.walk, found.onset = 0.0, index + 1
