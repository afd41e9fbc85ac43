"""When a stream's next fit is due. Each function gives the profile after one kind of event."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.online.state.profile import Profile
from calibration.online.state.settings import GROUP_HISTORY, PEERS_WARMUP, WARMUP_SECONDS, Settings
from calibration.result import Calibration
from calibration.terms.distribution import Floats
from calibration.terms.quantities import SECONDS, seconds
from calibration.terms.sample import SMALLEST_SAMPLE

# An incident that lasts this many observations, and a day's cycle if there is one, is a new level.
_SETTLE = 400
# A tracked stream waits three hours in place of a day, so that an outage is not taken for one.
_SETTLE_SECONDS, _LONGEST_SETTLE = 3 * 3600, 2000
# A member that differs from its peers is never a new baseline.
_NEVER = 1 << 40
# A slow or a short one waits no more than so many days, or than it has lived.
_FORTNIGHT = 14
# The observations that a tracked stream's first fit needs: three of each weekday.
FEWEST_TRACKED = 21
# A refit is due when the history has been renewed by this share, or by this many observations.
_RENEWAL, _SOONEST = 1 / 4, 50
# A tracked stream's fits are at most this far apart, since it stores what it has not yet learnt.
LONGEST_WAIT = 420
# A group's new members are fitted after this many rows, which allows for a few gaps.
_UPTAKE = SMALLEST_SAMPLE + 10
# Observations between fits in a backfill: two days of minutes, so that a week is folded a few times.
_HURRIED = 2880


def next_fit(profile: Profile) -> int | None:
    """The index before which it is to be made. A group's other members go on learning in an incident."""
    refits, due = profile.refits, profile.refits.due
    if due is not None and profile.incident and profile.is_group and profile.options.adapt:
        due = min(due, refits.learnt_to + refits.wait)
    return min(due, refits.uptake) if due and refits.uptake else due


def is_due(profile: Profile, observations: int) -> bool:
    due = next_fit(profile)
    return due is not None and (profile.refits.overdue or observations >= due)


def has_settled(profile: Profile, index: int) -> bool:
    """Whether the open incident has lasted long enough to be the new baseline."""
    return index >= (profile.refits.due or 0)


def started(profile: Profile, settings: Settings, warmup: int | None = None) -> Profile:
    """The first fit comes after `warmup` observations, or those of the settings. Unless they give a
    number, a slow stream's comes sooner."""
    due, stated = (
        warmup or settings.longest_warmup,
        settings.false_alarm.interval or settings.interval,
    )
    fewest = FEWEST_TRACKED if settings.tracked and not profile.is_group else SMALLEST_SAMPLE
    fewest = min(fewest, settings.longest_warmup)
    if settings.warmup or not settings.adapt:
        return _with(profile, due=due, warm_at=None, wait=fewest)
    if stated:
        due = min(due, max(1 + int(WARMUP_SECONDS / seconds(stated)), fewest))
    return _with(profile, due=due, warm_at=0.0, wait=fewest)


def timed(profile: Profile, first: int, times: Floats) -> Profile:
    """A learning stream has had observations with these timestamps, from index `first` on."""
    refits = profile.refits
    if refits.warm_at is None or refits.due is None or not len(times):
        return profile
    warm_at = refits.warm_at or float(times[0]) + WARMUP_SECONDS
    if len(late := np.flatnonzero(times >= warm_at)):
        due = max(first + int(late[0]) + 1, refits.wait)
        return _with(profile, due=min(refits.due, due), warm_at=None)
    return profile if refits.warm_at else _with(profile, warm_at=warm_at)


def fitted(
    profile: Profile, settings: Settings, calibration: Calibration, index: int, learnt_to: int
) -> Profile:
    """A fit is in force from `index`. It does not put off the settling of an open incident."""
    report, conditioning = calibration.report, calibration.detector.conditioning
    interval, size = report.false_alarm.interval_seconds, report.sample.size
    day, capacity = SECONDS["d"] / (interval or 1), profile.options.capacity
    if conditioning.tracking or conditioning.takes_rows:
        settle = max(_SETTLE, min(int(_SETTLE_SECONDS / (interval or math.inf)), _LONGEST_SETTLE))
        settle = min(
            settle,
            max(
                int(
                    min(
                        size if conditioning.tracking else settle,
                        _FORTNIGHT * day if interval else settle,
                    )
                ),
                FEWEST_TRACKED // 2,
            ),
        )
        wait = min(size * _RENEWAL, GROUP_HISTORY if conditioning.panel else LONGEST_WAIT, day)
    else:
        cycle = min(report.conditioning.season_observations or 0, day)
        settle, wait = min(max(_SETTLE, int(cycle)), capacity // 2), min(size, capacity) * _RENEWAL
    wait = int(max(min(_SOONEST, size * _RENEWAL), wait, PEERS_WARMUP * settings.peers))
    return _with(
        profile,
        due=(profile.refits.due if profile.incident else index + wait) if settings.adapt else None,
        overdue=False,
        warm_at=None,
        uptake=profile.refits.uptake if (profile.refits.uptake or 0) > index else None,
        learnt_to=learnt_to,
        wait=wait,
        settle=settings.settle or (_NEVER if settings.peers else settle),
    )


def not_fitted(profile: Profile, warmup: int, index: int, learnt_to: int | None) -> Profile:
    """A fit gave no detector. With no `learnt_to` it failed, and its values are tried again."""
    wait = max(min(index, max(profile.options.capacity, warmup)) // 4, SMALLEST_SAMPLE)
    # An open incident would make a group's fit due again at once.
    if learnt_to is None:
        learnt_to = index if profile.is_group and profile.incident else profile.refits.learnt_to
    return _with(profile, due=index + wait, overdue=False, uptake=None, learnt_to=learnt_to)


def raised(profile: Profile, index: int) -> Profile:
    """An incident has opened, and the next fit waits for it to end or to settle."""
    refits = profile.refits
    if not profile.options.adapt:  # only a verdict or an edit makes its fit due
        return profile
    due = index + 1 + refits.settle
    if profile.fit.tracked and refits.due == index + 1:
        # Changes that supersede each other must not put a fit off for ever.
        due = max(min(due, refits.learnt_to + 3 * refits.settle), index + 1 + refits.settle // 4)
    passed = refits.due is not None and refits.due <= index
    return _with(profile, due=due, overdue=refits.overdue or passed)


def resolved(profile: Profile, index: int) -> Profile:
    """An incident has ended. A group's fit costs too much to make after each."""
    routine = profile.refits.learnt_to + profile.refits.wait
    due = max(index + 1, routine * profile.is_group)
    return _with(profile, due=due) if profile.options.adapt else profile


def joined(profile: Profile, index: int) -> Profile:
    """Many of a group's members are new at this index, as after a deploy."""
    return profile if profile.refits.uptake else _with(profile, uptake=index + _UPTAKE)


def judged(profile: Profile, index: int) -> Profile:
    """A verdict or a setting has changed, which the next fit heeds."""
    return (
        _with(profile, overdue=True, due=profile.refits.due or index)
        if profile.version
        else profile
    )


def unwatched(profile: Profile, first: int, count: int) -> Profile:
    """So many observations from `first` on were under maintenance, and bring the fit no nearer."""
    due = profile.refits.due
    return profile if due is None or due <= first else _with(profile, due=due + count)


def hurried(profile: Profile, end: int) -> Profile:
    """In a backfill routine fits are further apart, and the last is at the `end`."""
    refits = profile.refits
    if not (profile.version and refits.due) or profile.incident:
        return profile
    stride = min(refits.learnt_to // 2, _HURRIED)
    return _with(profile, due=min(max(refits.due, refits.learnt_to + stride), end))


def _with(profile: Profile, **changes: Any) -> Profile:
    return replace(profile, refits=replace(profile.refits, **changes))
