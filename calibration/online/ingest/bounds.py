"""Values outside a stream's bounds, which alarm whatever it has or has not learnt."""

import numpy as np

from calibration.online.state import alarms, severity
from calibration.online.state.batches import title
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Event
from calibration.terms.tuning import QUIET

BOUNDS = "bounds"


def checked(profile: Profile, part: History, now: float) -> tuple[Profile, tuple[Event, ...]]:
    """After these observations. The alarm ends once QUIET in a row have been inside."""
    if not (bounds := profile.options.bounds) or not len(part.records):
        return profile, ()
    low, high = (
        -np.inf if bounds.low is None else bounds.low,
        np.inf if bounds.high is None else bounds.high,
    )
    table = part.rows if profile.has_rows else part.values[:, np.newaxis]
    excess = np.nan_to_num(np.maximum(low - table, table - high), nan=-np.inf)
    columns, times = excess.argmax(axis=1), part.times
    outside = np.flatnonzero((excess.max(axis=1) > 0) & part.watched)
    alarm, last, events = profile.alarms.outside, profile.alarms.last_outside - part.start, []
    if not (alarm or len(outside)):
        return profile, ()
    for run in [*np.split(outside, np.flatnonzero(np.diff(outside) > QUIET) + 1), outside[:0]]:
        if alarm and last + QUIET < (run[0] if len(run) else len(times)):
            row = max(last + QUIET, 0)
            events.append(alarms.ended(alarm, "recovered", part.start + row, times[row], now))
            alarm = None
        if len(run):
            values, last = table[run, columns[run]], int(run[-1])
            if alarm is None:
                bound = low if values[0] < low else high
                alarm = _raised(
                    profile, part, int(run[0]), int(columns[run[0]]), values[0], bound, now
                )
                events.append(Event("alarm.raised", profile.alarms.count, alarm))
                profile = profile.with_alarms(count=profile.alarms.count + 1, last_at=now)
            seen = np.append(alarm["peak"], values)
            peak = seen[np.maximum(low - seen, seen - high).argmax()]
            alarm = alarm | {"latest": float(values[-1]), "peak": float(peak)}
    return profile.with_alarms(outside=alarm, last_outside=part.start + last), tuple(events)


def _raised(
    profile: Profile, part: History, row: int, column: int, value: float, bound: float, now: float
) -> Json:
    value, time, name = float(value), float(part.times[row]), title(profile.name)
    numbers = {"value": value, "baseline": bound, "size": value - bound}
    alarm = alarms.record(profile, BOUNDS, part.start + row, time, now) | numbers
    if profile.is_group:
        name += f": {profile.members[column]}"
        alarm["members"] = [{"stream": profile.members[column], **numbers}]
    side = "above" if value > bound else "below"
    return severity.made_critical(alarm, now) | {
        "rule": BOUNDS,
        "statistic": value,
        "threshold": bound,
        "change_timestamp": alarm["timestamp"],
        "summary": f"{name} is {value:.12g}, {side} its bound of {bound:.12g}",
        "latest": value,
        "peak": value,
    }
