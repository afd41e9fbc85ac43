"""Whatever was sent to a stream or a group, as one step in its life."""

import time

from msgspec import structs

from calibration.online.ingest import groups, watch
from calibration.online.state.stream import Step, Stream
from calibration.terms.errors import CalibrationError
from service import units
from service.errors import UnavailableError, as_bad_input
from service.ingest import scrapes
from service.lifecycle.maintenance import Schedule
from service.observations import Batch, Frame, Sent, title


def observed(stream: Stream, sent: Sent, schedule: Schedule) -> Step:
    now, profile = time.time(), stream.profile
    windows = schedule.touching(profile, sent.times, now) if schedule.windows else None
    if stream.program is None and watch.is_full(stream):
        raise UnavailableError(
            f"{title(profile.name)!r} has {stream.kept:,} observations waiting for its first "
            "calibration. Send this again shortly."
        )
    if isinstance(sent, Batch):
        if sent.unit and profile.unit and sent.unit != profile.unit:
            values = sent.values * units.factor(sent.unit, profile.unit)
            sent = structs.replace(sent, values=values, unit=profile.unit)
        return watch.observe(stream, sent, now, windows)
    if not isinstance(sent, Frame):
        return scrapes.observe(stream, sent, now, windows)
    with as_bad_input(CalibrationError):
        return groups.observe(stream, sent, now, windows)
