"""Whatever was sent to a stream or a group, as one step in its life."""

import time
from collections.abc import Mapping

from msgspec import structs

from calibration import CalibrationError, online
from calibration.online import Bar, Step, Stream
from service import units
from service.errors import BadInputError, UnavailableError, as_bad_input
from service.ingest import scrapes
from service.lifecycle.maintenance import Schedule
from service.observations import Batch, Scrape, Sent, title, within_proportion


def observed(stream: Stream, sent: Sent, schedule: Schedule, bars: Mapping[str, Bar]) -> Step:
    now, profile = time.time(), stream.profile
    step = _taken(stream, sent, schedule, now)
    if profile.pool in bars and step.stream and (step.events or step.stream.profile is not profile):
        return online.screened(profile, step, bars[profile.pool], now)
    return step


def _taken(stream: Stream, sent: Sent, schedule: Schedule, now: float) -> Step:
    profile = stream.profile
    windows = schedule.touching(profile, sent.times, now) if schedule.windows else None
    # A bound's alarm must not take a number from among a backlog's, while those are being announced.
    if stream.program is None and (
        online.is_full(stream) or (profile.alarms.announced and profile.options.bounds)
    ):
        raise UnavailableError(
            f"{title(profile.name)!r} has {stream.kept:,} observations waiting for its first "
            "calibration. Send this again shortly."
        )
    if isinstance(sent, Batch) and sent.out_of is None and not profile.ratios:
        if sent.unit and profile.unit and sent.unit != profile.unit:
            values = sent.values * units.factor(sent.unit, profile.unit)
            sent = structs.replace(sent, values=values, unit=profile.unit)
        return online.observe(stream, sent, now, windows)
    if isinstance(sent, Scrape) and not profile.ratios:
        return scrapes.observe(stream, sent, now, windows)
    if isinstance(sent, Scrape):
        raise BadInputError(
            f"{title(profile.name)!r} takes counts with out_of, which a scrape lacks."
        )
    within_proportion(len(sent.values), len(profile.members), sent.values.size)
    with as_bad_input(CalibrationError):
        return online.observe_rows(stream, sent, now, windows)
