"""A scrape's loose samples in, a group's new state and events out."""

from dataclasses import replace

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from calibration.formats import Tally
from calibration.online import Pending, Profile, Step, Stream, packed, seated, take_rows
from service.ingest import assembly
from service.observations import MOST_MEMBERS, Floats, Scrape

_CROWDED = (
    f"It has the most members that a group may, {MOST_MEMBERS:,}, so further ones are not watched."
)
_LAGGING = (
    "Members whose timestamps lag behind the others' are not watched. Give them a group of their own, "
    "or set honor_timestamps: false. One is "
)


def _with_lag(profile: Profile, sent: Scrape, lagging: NDArray[np.intp]) -> Profile:
    """Saying so if a member's new samples are for rows that have been judged, until they are on time."""
    if len(lagging) and profile.version and not profile.problem:
        return replace(profile, problem=_LAGGING + sent.names[lagging[0]])
    if (
        not len(lagging)
        and profile.problem
        and profile.problem.removeprefix(_LAGGING) in sent.names
    ):
        return replace(profile, problem=None)
    return profile


def observe(stream: Stream, sent: Scrape, now: float, windows: Floats | None) -> Step:
    profile, seats = seated(stream.profile, sent.names)
    columns, tally = seats[sent.owners], stream.tally
    if seats.min() < 0 and not profile.problem:
        profile = replace(profile, problem=_CROWDED)
    pending, known = Pending.of(stream.pending, len(profile.members)), columns >= 0
    stale = [column for column in seats[list(sent.stale)].tolist() if column >= 0]
    found = assembly.assemble(
        pending, tally, columns[known], sent.values[known], sent.times[known], stale
    )
    behind = known & (sent.times > pending.latest[columns]) & (sent.times < tally.watermark)
    profile = _with_lag(profile, sent, sent.owners[behind])
    tally = tally._replace(
        duplicate_or_late=tally.duplicate_or_late + found.late,
        last_sent=now if len(sent.values) else tally.last_sent,
    )
    state = np.concatenate([packed(tally, stream.running), found.pending.packed()])
    leaving = bool(stale) or not len(sent.values)
    stays_gone = profile.absent_since is not None and found.late == len(sent.values)
    gone = stays_gone or (profile.remote and leaving and not _still_reporting(found.pending, tally))
    if gone != (profile.absent_since is not None):
        profile = replace(profile, absent_since=now if gone else None)
    step = take_rows(Stream(profile, state, stream.program), found.rows, found.times, now, windows)
    step.answer = structs.replace(
        step.answer, duplicate_or_late=step.answer.duplicate_or_late + found.late
    )
    return step


def _still_reporting(pending: Pending, tally: Tally) -> bool:
    """Prometheus goes on sending `up` and four like it for a target that has failed, until it is removed."""
    return bool(np.any((pending.latest >= tally.watermark) & np.isfinite(pending.latest)))
