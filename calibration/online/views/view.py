"""A stream as users see it."""

import math
from dataclasses import asdict

from calibration.online.state import schedule
from calibration.online.state.alarms import rfc3339
from calibration.online.state.batches import title
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Stream


def observed_rate(profile: Profile, observations: int) -> float | None:
    """Alarms, true or false, for each observation since the calibration or the warm-up's end."""
    watched = observations - profile.alarms.counted_from
    return profile.alarms.counted / watched if profile.version and watched > 0 else None


def allowed(profile: Profile, observations: int) -> float | None:
    """The false alarms that the level allows in that time."""
    return (
        max(observations - profile.alarms.counted_from, 0) / profile.fit.arl0
        if profile.version
        else None
    )


def status(stream: Stream, baseline: float | None) -> Json:
    profile, tally = stream.profile, stream.tally
    alarm = next(iter(profile.open_alarms), None)
    fresh = math.isnan(tally.last_time)
    return {
        "stream": title(profile.name),
        **(_of_group(profile) if profile.is_group else {}),
        "status": profile.status,
        "observations": tally.observations,
        "skipped": skipped(tally.missing, tally.non_finite, tally.duplicate_or_late, tally.future),
        "labels": profile.labels,
        "version": profile.version,
        "calibrated_at_index": profile.fit.since if profile.version else None,
        "next_fit_at_index": tally.observations
        if profile.refits.overdue
        else schedule.next_fit(profile),
        "adapt": profile.options.adapt,
        "settings_from": {"source": profile.source, "edited": list(profile.edited)},
        "problem": profile.trouble,
        "problems": [asdict(each) for each in profile.problems] if profile.trouble else [],
        "value": None if math.isnan(value := stream.value) else value,
        "timestamp": None if fresh else rfc3339(tally.last_time),
        "baseline": baseline,
        "band": dict(zip(("low", "high"), band, strict=True))
        if (band := stream.band(baseline))
        else None,
        "statistics": [
            {"target": target, "statistic": statistic, "threshold": threshold}
            for target, statistic, threshold in zip(
                profile.fit.targets, stream.statistics, profile.fit.thresholds, strict=True
            )
        ],
        "alarm": alarm,
        "alarm_count": profile.alarms.count,
        "alarm_rate": {
            "promised": 1 / profile.fit.arl0 if profile.version else None,
            "observed": observed_rate(profile, tally.observations),
            "standing": profile.fit.standing,
            "raised": profile.alarms.counted,
            "allowed": allowed(profile, tally.observations),
        },
        "learnt": list(profile.fit.learnt),
        "not_yet_seen": list(profile.fit.not_yet_seen),
    }


def _of_group(profile: Profile) -> Json:
    return {
        "group": title(profile.name),
        "member_count": sum(map(bool, profile.members)),
        "members_watched": profile.coverage.watched,
        "members_expected": profile.coverage.expected,
    }


def skipped(missing: int, non_finite: int, duplicate_or_late: int, future: int) -> dict[str, int]:
    counts = {"missing": missing, "non_finite": non_finite, "duplicate_or_late": duplicate_or_late}
    return counts | {"future": future} if future else counts
