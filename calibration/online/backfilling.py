"""Teaching a stream or a group its past: learning it apart, and then taking that up beside live data."""

from dataclasses import replace

import numpy as np

from calibration.formats.records import RECORD, RUNS, TIMED, Tally
from calibration.online.fits import manage, refit, verdicts
from calibration.online.ingest import groups
from calibration.online.replaying import replay
from calibration.online.state import alarms, schedule
from calibration.online.state.batches import EARLIEST, Batch, Frame
from calibration.online.state.history import History
from calibration.online.state.pending import NOTHING_PENDING
from calibration.online.state.profile import Alarms, Json, Profile
from calibration.online.state.settings import Settings
from calibration.online.state.stream import Step, Stream, packed
from calibration.online.views import transfer
from calibration.terms.errors import CalibrationError

# The share of a live group's members that may be too new to have a past.
_NEW_MEMBERS = 0.1


def learn_past(
    name: str, labels: dict[str, str], sent: Batch | Frame, settings: Settings, now: float
) -> Json:
    """The export of a stream that has lived through these values, less its alarms."""
    done = replay(name, sent, settings, now, hurried=True)
    stream, history = done.detector.stream, done.detector.history
    profile, end = replace(stream.profile, labels=labels, remote=bool(labels)), history.end
    if profile.incident:  # if it is still going on, live values will raise it
        profile = alarms.resolved(profile, "reset", end - 1, now, now)[0]
    profile = replace(profile, alarms=Alarms(counted_from=end))
    history = history.between(refit.oldest(profile, end), end)
    running = refit.resumed(profile, settings, done.calibration.detector, history, None)
    state = stream.restated(stream.tally._replace(kept=len(history.records)), running)
    model = done.detector.model if profile.has_rows else replace(done.detector.model, excerpts=b"")
    return transfer.export(Stream(profile, state), settings, history, model, [])


def known_since(stream: Stream) -> float | None:
    """The earliest timestamp that a stream has seen."""
    tally = stream.tally
    if not tally.run_size:
        return None
    first = float(min([tally.run_start, *tally.starts[tally.sizes >= 1]]))
    return first if first > EARLIEST else tally.watermark - tally.observations * tally.usual_gap


def adopt(live: Stream | None, history: History | None, taught: Step, now: float) -> Step:
    """Put a past in place of what a live stream has learnt. Its alarms, and its newer values, stay.

    The answer says whether that was done.
    """
    new = taught.stream
    if not (new and taught.settings and taught.calibration) or taught.log:
        raise CalibrationError("A past must be calibrated and have no alarms. Use tocsin backfill.")
    if live is None or history is None:
        taught.answer = True
        return taught
    if not live.profile.remote:
        raise CalibrationError(
            "It was not made by remote write, or a user has calibrated it, so it is left alone."
        )
    newer = history.between(
        history.end - int(np.sum(history.times > new.tally.watermark)), history.end
    )
    if live.counts[0] - len(newer.records) >= new.counts[0]:
        return Step(live, False)
    _check_members(live.profile, new.profile)
    old, events = manage.closed(live, "recalibrated", now)
    profile = replace(
        new.profile, version=old.version + 1, epoch=old.epoch, imported=old.imported, pool=old.pool
    ).with_alarms(count=old.alarms.count, last_at=old.alarms.last_at)
    if old.edited:  # a user's settings stay, and the next fit heeds them
        kept = replace(profile, options=old.options, edited=old.edited, edits=old.edits)
        profile = schedule.judged(kept, new.counts[0])
    rows, count, places = list(taught.rows), len(newer.records), {0: 0}
    if profile.has_rows:
        present = [i for i, name in enumerate(old.members) if name]
        names = tuple(old.members[i] for i in present)
        profile, columns = groups.seated(profile, names, new.kept)
        places = {
            i: column for i, column in zip(present, columns.tolist(), strict=True) if column >= 0
        }
        table, out_of = np.full((2, count, len(profile.members)), np.nan)
        table[:, list(places.values())] = newer.rows[:, list(places)]
        if newer.out_of is not None:
            out_of[:, list(places.values())] = newer.out_of[:, list(places)]
        rows += replace(newer, rows=table, out_of=out_of if profile.ratios else None).stored_rows()
    if old.marks.verdicts:  # the next fit heeds them
        moved = verdicts.moved(old.marks.verdicts, places, new.counts[0] + count - live.counts[0])
        profile = schedule.judged(profile.with_marks(verdicts=moved), new.counts[0])
    records = newer.records.copy()
    records["position"] = (new.tally.position + np.arange(count)) % TIMED + TIMED
    records = np.concatenate([np.frombuffer(taught.history, RECORD), records], dtype=RECORD)
    tally = _joined(live.tally, new.tally, count)
    stream = Stream(profile, packed(tally, NOTHING_PENDING if profile.is_group else None))
    whole = History.of(records.tobytes(), stream, rows)
    running = refit.resumed(profile, taught.settings, taught.calibration.detector, whole, None)
    stream = Stream(profile, stream.restated(tally, running), new.program)
    return Step(
        stream,
        True,
        events,
        records.tobytes(),
        live.kept,
        None if old.edited else taught.settings,
        taught.calibration,
        memory=taught.memory,
        excerpts=taught.excerpts,
        rows=rows,
    )


def _check_members(live: Profile, past: Profile) -> None:
    """A past replaces all that a group has learnt, so it must be of nearly all its members."""
    if live.ratios != past.ratios:
        raise CalibrationError("Only one of the past and the live values has denominators.")
    present = set() if live.options.peers else set(filter(None, live.members))
    if len(lacking := sorted(present - set(past.members))) > _NEW_MEMBERS * len(present):
        raise CalibrationError(
            f"The past lacks {len(lacking):,} of the group's {len(present):,} members, such as "
            f"{lacking[0][:200]}. Select all of its series, with the labels that remote write gives them."
        )


def _joined(live: Tally, past: Tally, newer: int) -> Tally:
    """One run of timestamps covers both, so that neither's values can be counted again."""
    return (live if newer else past)._replace(
        observations=past.observations + newer,
        position=past.position + newer,
        kept=past.kept + newer,
        run_start=min(past.run_start, *past.starts[past.sizes >= 1], live.run_start),
        run_size=past.observations + newer,
        sizes=(0.0,) * RUNS,
    )
