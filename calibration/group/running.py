"""A group between its fits: taking up a new detector, and naming the members behind an alarm."""

from typing import NamedTuple

import numpy as np

from calibration.engine.detector import Detector
from calibration.engine.layout import COMPARISON
from calibration.engine.panel import states
from calibration.engine.program import Program, views
from calibration.formats.records import COMPARED, POOL, TRACKERS, Buffer, Record
from calibration.group.survey import survey
from calibration.terms.distribution import Floats
from calibration.terms.tuning import QUIET

# An alarm names so many members at most, each with at least this share of the first one's part in it
# and more than is usual for a member.
_MOST_SUSPECTS, _LEAST_PART = 20, 0.05
_SUMS = ("sum", "reference", "out_of", "rows")


class Suspect(NamedTuple):
    column: int
    value: float
    baseline: float
    rows: int = 1  # since its change began
    out_of: float = 0.0


def resume(
    detector: Detector,
    index: int,
    rows: Floats,
    clock: Floats,
    held: np.ndarray,
    old: tuple[Program, Buffer] | None,
) -> Buffer:
    """The state before row `index`, given the rows just before it. Levels carry over from an `old` one."""
    program = detector.program
    state = program.resume(index, clock[:0], clock[:0], old)
    if comparison := detector.conditioning.comparison:
        own = (
            compared(*old).view(np.uint8)
            if old
            else comparison.survey(detector.relevance, rows, clock).state
        )
        return np.concatenate([state, own])
    pool = _pool(program, state)
    pool[:] = survey(detector.conditioning, detector.relevance, rows, clock, held)[1]
    if old and detector.conditioning.panel and detector.conditioning.panel.following:
        (members, new), (were, before) = states(program.conditioning, pool), _members(*old)
        _, mine, theirs = np.intersect1d(members["column"], were["column"], return_indices=True)
        same = np.isclose(new["value"][mine], before["value"][theirs], atol=0)
        mine, theirs = mine[same], theirs[same]
        new["level"][mine] += new["deviation"][mine] - before["deviation"][theirs]
        for name in ("moved", "lasting", "recent", "deviation"):
            new[name][mine] = before[name][theirs]
        for name in ("peak", "lull"):
            pool[: POOL.itemsize].view(POOL)[name] = _pool(*old)[: POOL.itemsize].view(POOL)[name]
    return state


def suspects(program: Program, state: Buffer, lane: str) -> list[Suspect]:
    """The members behind a crossing of this lane at the latest row, strongest first."""
    if program.compared:
        return _furthest(program, compared(program, state), lane)
    members, now = _members(program, state)
    jump, burst, shift = (np.abs(now[name]) for name in ("jump", "burst", "shift"))
    score = np.clip(now["deviation"] * members["noise"], -9, 9)
    part, usual = burst + shift + jump / 2, 1.5
    if lane == "disagree":
        part, usual = now["odd"] + burst**2, 3.0
    elif lane in ("shift", "many"):
        part, usual = (now["score"] + shift / 100, 2.5) if now["score"].any() else (shift, 0.7)
    elif lane not in ("jump", "burst"):
        part = np.maximum(members["like"] * score + members["like_size"] * np.abs(score), 0)
        usual = 0.1
    part = np.where(np.isfinite(now["value"]), part, -1.0)
    order = np.argsort(-part, kind="stable")[:_MOST_SUSPECTS]
    least = max(min(max(_LEAST_PART * part[order[0]], usual), part[order[0]]), 0)
    return [
        Suspect(
            int(members["column"][i]),
            float(now["value"][i]),
            float(now["value"][i] - now["deviation"][i]),
        )
        for i in order
        if part[i] >= least
    ]


def _furthest(program: Program, states: Record, lane: str) -> list[Suspect]:
    """Of two peers, both: first the one that has had fewer observations, as the newer or the smaller."""
    walks, side = states["walk"], np.full(len(states), int(lane == "down"))
    height = program.conditioning[: COMPARISON.itemsize].view(COMPARISON)["threshold"][0]
    order = np.flatnonzero(walks[:, side[0]] >= 0.75 * height)
    # Any that an earlier alarm named has had longer to climb, and comes after what is new.
    old = states["rows"][order, side[0]] > 2 * QUIET
    order = order[np.lexsort((-walks[order, side[0]], old))][:_MOST_SUSPECTS]
    if are_two(program, states):
        order, side = np.flatnonzero(states["absent"] == 0), walks.argmax(axis=1)
        order = order[
            np.lexsort((side[order], states["past_total"][order], walks[order].max(axis=1) == 0))
        ]
    found: list[Suspect] = []
    for i in order.tolist():
        total, reference, out_of, rows = (float(states[name][i, side[i]]) for name in _SUMS)
        if not out_of:  # the other of two, on whose side nothing is watched
            found.append(Suspect(i, found[0].baseline, found[0].value))
        else:
            found.append(Suspect(i, total / out_of, reference / out_of, int(rows), out_of))
    return found


def compared(program: Program, state: Buffer) -> Record:
    return views(state, len(program.names)).trackers.view(COMPARED)


def are_two(program: Program, states: Record) -> bool:
    peers = program.conditioning[: COMPARISON.itemsize].view(COMPARISON)["peers"][0]
    return bool(peers and np.sum(states["absent"] == 0) == 2)


def latest(program: Program, state: Buffer, column: int) -> float:
    """A member's value in the latest row as it is watched, or NaN."""
    if program.compared:
        return float(compared(program, state)["value"][column])
    members, now = _members(program, state)
    return float(np.append(now["value"][members["column"] == column], np.nan)[0])


def last_value(program: Program, state: Buffer, column: int) -> float:
    """What a member that has no value in the latest row had before. For any other, NaN."""
    members, now = _members(program, state)
    trackers: Record = _pool(program, state)[POOL.itemsize :][: len(now) * TRACKERS.itemsize]
    for own in trackers.view(TRACKERS)[(members["column"] == column) & np.isnan(now["value"])]:
        return float(own["raw"][(own["count"] - 1) % len(own["raw"])])
    return np.nan


def _pool(program: Program, state: Buffer) -> Buffer:
    return views(state, len(program.names)).trackers[: program.group_size]


def _members(program: Program, state: Buffer) -> tuple[Record, Record]:
    return states(program.conditioning, _pool(program, state))
