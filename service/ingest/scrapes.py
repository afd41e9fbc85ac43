"""A scrape's loose samples in, a group's new state and events out."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from calibration.online import (
    Pending,
    Profile,
    Step,
    Stream,
    named_as_counter,
    packed,
    seated,
    take_rows,
)
from calibration.terms.quantities import in_words
from service.ingest import assembly
from service.observations import Floats, Scrape


def observe(stream: Stream, sent: Scrape, now: float, windows: Floats | None) -> Step:
    profile, seats = seated(stream.profile, sent.names, stream.kept)
    columns, tally = seats[sent.owners], stream.tally
    pending, known = Pending.of(stream.pending, len(profile.members)), columns >= 0
    for i in np.flatnonzero((seats >= 0) & ~np.isfinite(pending.clocks["last"][seats])).tolist():
        pending.clocks["counter"][seats[i]] = named_as_counter(sent.names[i])
    stale = [column for column in seats[list(sent.stale)].tolist() if column >= 0]
    found = assembly.assemble(
        pending, tally.watermark, columns[known], sent.values[known], sent.times[known], stale, now
    )
    profile = _with_clock(profile, found.odd)
    tally = tally._replace(
        duplicate_or_late=tally.duplicate_or_late + found.late,
        last_sent=now if len(sent.values) else tally.last_sent,
    )
    state = np.concatenate([packed(tally, stream.running), found.pending.packed()])
    # Prometheus goes on sending `up` and four like it for a target that has failed, until it is removed.
    last = found.pending.clocks["last"]
    staying = np.any(np.isfinite(last) & (last >= tally.watermark - tally.usual_gap))
    leaving = bool(stale) or not len(sent.values)
    stays_gone = profile.absent_since is not None and found.late == len(sent.values)
    gone = stays_gone or (profile.remote and leaving and not staying)
    if gone != (profile.absent_since is not None):
        profile = replace(profile, absent_since=now if gone else None)
    step = take_rows(Stream(profile, state, stream.program), found.rows, found.times, now, windows)
    step.answer = structs.replace(
        step.answer, duplicate_or_late=step.answer.duplicate_or_late + found.late
    )
    return step


def _with_clock(profile: Profile, odd: tuple[int, float] | None) -> Profile:
    if odd is None:
        return profile.with_problem("odd_clock", None)
    column, offset = odd
    span, side = in_words(float(f"{abs(offset):.1g}")), "ahead of" if offset > 0 else "behind"
    return profile.with_problem(
        "odd_clock",
        f"A member's timestamps are about {span} {side} the others'. Unless its sender is only catching "
        f"up, correct its clock or set honor_timestamps: false. It is {profile.members[column]}",
    )
