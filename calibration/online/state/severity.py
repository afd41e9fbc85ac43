"""An open incident's latest value and peak, and when it becomes critical."""

from datetime import datetime

import numpy as np

from calibration.online.state.alarms import NOISE, STUCK, number, rfc3339
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Event
from calibration.terms.distribution import Floats
from calibration.terms.quantities import seconds

_SIDELESS = (*NOISE, STUCK, "stall")


def graded(profile: Profile, alarm: Json, time: float, now: float) -> tuple[Json, bool]:
    """An alarm as it stands at that time, and whether it has only now become critical.

    Only those of a stream with `critical` have the field `critical_at`.
    """
    critical = profile.options.critical
    if critical is None or alarm.get("severity") == "critical":
        return alarm, False
    rarity = (alarm["rarity"] or 0) * (profile.fit.interval or 0)
    met = (
        (critical.every and rarity >= seconds(critical.every))
        or (alarm["size"] is not None and abs(alarm["size"]) >= _least_size(profile, alarm))
        or time >= _lasted_at(profile, alarm)
    )
    return made_critical(alarm, now) if met else alarm | {"critical_at": None}, bool(met)


def made_critical(alarm: Json, now: float) -> Json:
    return alarm | {"severity": "critical", "critical_at": rfc3339(round(now, 3))}


def _least_size(profile: Profile, alarm: Json) -> float:
    change = profile.options.critical.change if profile.options.critical else None
    if isinstance(change, str):
        return float(change.rstrip("% ")) / 100 * abs(float(alarm["baseline"]))
    return np.inf if change is None else change


def _lasted_at(profile: Profile, alarm: Json) -> float:
    lasting = profile.options.critical.lasting if profile.options.critical else None
    began = datetime.fromisoformat(alarm["change_timestamp"]).timestamp()
    return began + seconds(lasting) if lasting else np.inf


def escalation_due(profile: Profile) -> float:
    """When, by the service's clock, a silence will have lasted long enough to be critical."""
    alarm, critical = profile.alarms.silent, profile.options.critical
    if not (alarm and critical and critical.lasting) or alarm.get("severity") == "critical":
        return np.inf
    raised = datetime.fromisoformat(alarm["raised_at"]).timestamp()
    return float(raised - alarm["threshold"] + seconds(critical.lasting))


def followed(
    profile: Profile, part: History, now: float, last: float
) -> tuple[Profile, tuple[Event, ...]]:
    """The open incident after these further observations of it.

    A group's has one at a time, in which `last` is its first suspect's value as that is watched.
    """
    if not (alarm := profile.incident):
        return profile, ()
    values, distances = _of_incident(profile, alarm, part, last)
    known = np.isfinite(distances)
    if not known.any():
        return profile, ()
    values, distances, times = values[known], distances[known], part.times[known]
    events: tuple[Event, ...] = ()
    if profile.options.critical and alarm.get("severity") != "critical":
        # While it waits to be sure of its end, an incident is no longer going on.
        out = distances * np.sign(alarm["size"]) > abs(alarm["size"]) / 2
        out |= alarm["target"] in _SIDELESS
        large = (np.abs(distances) >= _least_size(profile, alarm)) & (not profile.ratios)
        for row in np.flatnonzero(large | (out & (times >= _lasted_at(profile, alarm))))[:1]:
            alarm = made_critical(_with_values(alarm, values[: row + 1]), now)
            events = (Event("alarm.escalated", number(alarm), alarm),)
    return profile.with_alarms(incident=_with_values(alarm, values)), events


def _of_incident(
    profile: Profile, alarm: Json, part: History, last: float
) -> tuple[Floats, Floats]:
    """The values that it is about, which for a group are its first suspect's, and their distances."""
    if not profile.is_group:
        distances = part.records["deviation"].astype(float)
        return alarm["baseline"] + distances if profile.fit.rate else part.values, distances
    values = np.where(np.arange(len(part.records)) == len(part.records) - 1, last, np.nan)
    return values, values - alarm["baseline"]


def _with_values(alarm: Json, values: Floats) -> Json:
    seen = np.append(alarm["peak" if "peak" in alarm else "value"], values)
    # In a long fall, a cycle may carry the values far above the baseline at which it began.
    away, sideless = seen - alarm["baseline"], alarm["target"] in _SIDELESS or not alarm["size"]
    peak = seen[(np.abs(away) if sideless else away * np.sign(alarm["size"])).argmax()]
    return alarm | {"latest": float(values[-1]), "peak": float(peak)}
