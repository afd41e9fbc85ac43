"""How much of itself a group watches, and when its new members are to be taken up."""

from dataclasses import replace

import numpy as np

from calibration.engine.program import Program
from calibration.online.state import schedule
from calibration.online.state.history import History
from calibration.online.state.pending import Pending
from calibration.online.state.profile import Coverage, Profile
from calibration.online.state.stream import Stream

# A member is reporting if it has had a value in so many of the latest rows.
_RECENT = 20
# New members bring the next fit forward once they give this share of a row's values.
_NEW = 0.1


def noted(stream: Stream, part: History) -> Stream:
    """As `counted`, after these latest rows."""
    if not stream.profile.is_group:
        return stream
    pending = Pending.of(stream.pending, len(stream.profile.members))
    known = np.isfinite(part.rows[-_RECENT:])
    valued = part.end - known[::-1].argmax(axis=0) if len(known) else 0
    clocks = pending.clocks
    clocks["valued"] = np.where(known.any(axis=0), valued, clocks["valued"])
    if stream.profile.compares:  # its members come and go, and need no fit
        clocks["valued"] = np.maximum(clocks["valued"], 0)
    clocks["valued"][(clocks["valued"] < 0) & _fitted(stream)] = part.start
    return counted(Stream(stream.profile, stream.with_pending(pending.packed()), stream.program))


def counted(stream: Stream) -> Stream:
    """With its coverage, and a problem if that is half or less.

    It expects those that are reporting, and as many as usually do unless they are known to have gone.
    """
    profile = stream.profile
    if not (stream.program and profile.is_group):
        return stream
    clocks, fitted = Pending.of(stream.pending, len(profile.members)).clocks, _fitted(stream)
    staying = (clocks["last"] != -np.inf) & np.fromiter(map(bool, profile.members), bool)
    recent = np.where(clocks["valued"] < 0, fitted, clocks["valued"] > stream.counts[0] - _RECENT)
    reporting, watched = int(np.sum(staying & recent)), int(np.sum(staying & recent & fitted))
    expected = max(reporting, min(profile.coverage.usual, int(staying.sum())))
    if (
        profile.compares
    ):  # peers are scaled up and down, but one alone has nobody to be judged against
        watched, expected = watched * (reporting > profile.options.peers), reporting
    found = Coverage(profile.coverage.usual, watched, expected)
    if found == profile.coverage:
        return stream
    reasons = {
        "are new, and wait for a fit"
        if profile.options.adapt
        else "are not in its calibration": reporting - watched,
        "give no values": expected - reporting,
    }
    why = ", and ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    why = "one alone has no peer" if profile.compares else why
    said = f"It watches {watched:,} of its {expected:,} members: {why}."
    profile = profile.with_problem("partly_watched", said if 0 < expected >= 2 * watched else None)
    return Stream(replace(profile, coverage=found), stream.state, stream.program)


def usual(rows: np.ndarray) -> int:
    """How many members usually have a value."""
    return int(np.median(np.isfinite(rows).sum(axis=1)))


def _fitted(stream: Stream) -> np.ndarray:
    found = np.zeros(len(stream.profile.members), bool)
    found[stream.program.columns if stream.program else []] = True
    return found


def with_new_members(profile: Profile, program: Program, part: History) -> Profile:
    """With its next fit sooner, if many of the values in one of these rows are not watched."""
    if not profile.options.adapt or program.compared or len(program.columns) == part.rows.shape[1]:
        return profile
    known = np.isfinite(part.rows)
    counts = known.sum(axis=1)
    rows = np.flatnonzero(
        (counts - known[:, program.columns].sum(axis=1) > _NEW * counts) & part.watched
    )
    return schedule.joined(profile, part.start + int(rows[0])) if len(rows) else profile
