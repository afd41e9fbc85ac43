"""Alarms as users see them, and what raising and resolving one does to a stream's profile."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from math import floor, log10
from typing import Literal

from calibration.engine.program import Alarm, Progress
from calibration.online.state import schedule
from calibration.online.state.batches import EARLIEST, title
from calibration.online.state.profile import Json, Profile
from calibration.online.state.stream import Event
from calibration.terms.quantities import SECONDS, amount, in_words, level_amount, rounded

Reason = Literal[
    "recovered",
    "superseded",
    "new_baseline",
    "reset",
    "recalibrated",
    "deleted",
    "gone",
    "dismissed",
]

SILENCE, STUCK, NOISE = "silence", "stuck", {"spread": "more", "steady": "less"}
_RARE = ", as rare as once in "
_MOST_EPISODES, _NAMED = 32, 3
_EPOCH = datetime.fromtimestamp(0, UTC)


def rfc3339(seconds: float) -> str:
    moment = _EPOCH + timedelta(seconds=seconds)
    return moment.isoformat().replace("+00:00", "Z").replace("000Z", "Z")


def number(alarm: Json) -> int:
    """An alarm's place among its stream's, from 0."""
    return int(alarm["id"].rpartition("-")[2])


def onset(alarm: Json, profile: Profile) -> int:
    """Where an incident is taken to begin, which is no further back than it takes to settle."""
    return int(max(alarm["change_index"], alarm["index"] - profile.refits.settle))


def raised(
    profile: Profile,
    alarm: Alarm,
    lasting: bool,
    value: float,
    baseline: float,
    time: float,
    now: float,
    members: Sequence[Json] = (),
    two: bool = False,
) -> tuple[Profile, Event]:
    """Raise an alarm. One from rows has `members`, and the numbers of the first. `two` peers just differ."""
    if profile.is_group:
        finding = _group_finding(profile, members, two)
    elif profile.ratios:
        finding = f"is {_compared(members[0])}, over {_span(profile, alarm, time)}"
    else:
        finding = _finding(profile, alarm, value, baseline, time)
    began = max(time - (alarm.index - alarm.change_index) * (profile.fit.interval or 0.0), EARLIEST)
    shown = record(profile, alarm.target, alarm.index, time, now) | {
        "value": value,
        "statistic": alarm.statistic,
        "threshold": alarm.threshold,
        "change_index": alarm.change_index,
        "change_timestamp": rfc3339(
            began if alarm.change_timestamp is None else alarm.change_timestamp
        ),
        "size": alarm.size,
        "latest": value,
        "peak": value,
        "baseline": baseline,
        "summary": f"{title(profile.name)}{finding if profile.is_group else ' ' + finding}{_RARE}",
    }
    shown = _with_rarity(profile, shown, alarm.rarity, lasting)
    shown |= {"members": list(members)} if profile.is_group else {}
    shown |= {name: members[0][name] for name in ("count", "out_of") if profile.ratios}
    event = Event("alarm.raised", profile.alarms.count, shown)
    before = profile.alarms
    profile = profile.with_alarms(count=before.count + 1, counted=before.counted + 1, last_at=now)
    if profile.options.incidents:
        profile = schedule.raised(profile, alarm.index).with_alarms(incident=shown)
    return profile, event


def grown(profile: Profile, progress: Progress) -> Profile:
    """With the open incident's rarity, and whether it has lasted, brought up to date."""
    if (alarm := profile.incident) is None:
        return profile
    rarity = max(progress.rarity, alarm.get("rarity") or 0.0)
    return profile.with_alarms(incident=_with_rarity(profile, alarm, rarity, progress.lasting))


def as_time(rarity: float, interval: float | None) -> str:
    """A rarity in words. Beyond a thousand years, or a billion observations, the figure says nothing."""
    span, most = (rarity * interval, 1000 * SECONDS["y"]) if interval else (rarity, 1e9)
    said = in_words(min(span, most)) if interval else f"{rounded(min(span, most))} observations"
    return said + " or more" * (span > most)


def _with_rarity(profile: Profile, alarm: Json, rarity: float, lasting: bool) -> Json:
    """The summary says it as a time. One from before alarms had a rarity stays as it is."""
    finding, rare, _ = alarm["summary"].rpartition(_RARE)
    summary = f"{finding}{rare}{as_time(rarity, profile.fit.interval)} ({alarm['target']})"
    return alarm | {"rarity": rarity, "lasting": lasting} | ({"summary": summary} if rare else {})


def _compared(member: Json) -> str:
    """A member's value beside its reference."""
    if "out_of" not in member:
        return ", against ".join(
            level_amount(member[n], abs(member["size"])) for n in ("value", "baseline")
        )
    # Near 100% it is the distance from that which needs its digits.
    least = min(abs(x) for n in ("value", "baseline") for x in (member[n], 1 - member[n]) if x)
    value, baseline = (
        f"{member[n]:.{min(max(-floor(log10(1.05 * least)) - 1, 1), 8)}%}"
        for n in ("value", "baseline")
    )
    return f"{member['count']:,.0f} of {member['out_of']:,.0f} ({value}), against {baseline}"


def _group_finding(profile: Profile, members: Sequence[Json], two: bool) -> str:
    if not members:
        return " has changed"
    if two:
        first, second = members
        return f": its two peers differ. {first['stream']} is {_compared(first)} for {second['stream']}"
    said = [
        f"{each['stream']} is {_compared(each)}{' for its peers' * profile.options.peers}"
        if profile.compares
        else f"{each['stream']} is {level_amount(each['value'], abs(each['size']))} where "
        f"{level_amount(each['baseline'], abs(each['size']))} was expected"
        for each in members[:_NAMED]
    ]
    more = len(members) - _NAMED
    return ": " + "; ".join(said + [f"and {more} more"] * (more > 0))


def _span(profile: Profile, alarm: Alarm, time: float) -> str:
    count = alarm.index - alarm.change_index + 1
    span = f"{count:,} observation{'s' * (count != 1)}"
    if profile.fit.interval and count > 1:
        lasted = time - alarm.change_timestamp if alarm.change_timestamp is not None else 0.0
        span = f"{in_words(max(lasted, (count - 1) * profile.fit.interval))} ({span})"
    return span


def _finding(profile: Profile, alarm: Alarm, value: float, baseline: float, time: float) -> str:
    """What happened, against what expected value, and over how long."""
    count, span = alarm.index - alarm.change_index + 1, _span(profile, alarm, time)
    usual = level_amount(baseline, abs(alarm.size))
    baseline_of = f"its baseline {'rate ' * profile.fit.rate}of {usual}"
    if how := NOISE.get(alarm.target):
        return f"varies {how} than usual about {baseline_of}" + f", over {span}" * (count > 1)
    if profile.fit.tracked and alarm.target == STUCK:
        return (
            f"has been stuck at {value:.6g} for {span}, though it usually moves about {baseline_of}"
        )
    if profile.fit.tracked and alarm.target == "stall":
        return f"has made none of its usual jumps from {baseline_of} for {span}"
    side = "above" if alarm.size > 0 else "below"
    return f"is {amount(abs(alarm.size))} {side} {baseline_of}, over {span}"


def resolved(
    profile: Profile, reason: Reason, index: int, time: float, now: float, **more: float
) -> tuple[Profile, tuple[Event, ...]]:
    """End the open incident, if there is one, at observation `index`."""
    alarm = profile.incident
    if alarm is None:
        return profile, ()
    if profile.options.adapt and reason != "new_baseline":
        episodes = (*profile.marks.episodes, (onset(alarm, profile), index + 1))
        profile = profile.with_marks(episodes=episodes[-_MOST_EPISODES:])
    profile = schedule.resolved(profile, index).with_alarms(incident=None)
    return profile, (ended(alarm, reason, index, time, now, **more),)


def silenced(profile: Profile, index: int, last: float, now: float) -> tuple[Profile, Event]:
    """Raise the alarm for a stream that has had nothing since time `last`."""
    limit = profile.options.silence or 0.0
    shown = record(profile, SILENCE, index, last + limit, now) | {
        "rule": SILENCE,
        "statistic": limit,
        "threshold": limit,
        "change_timestamp": rfc3339(last),
        "summary": f"{title(profile.name)} has had no data for {in_words(limit)}",
    }
    event = Event("alarm.raised", profile.alarms.count, shown)
    return profile.with_alarms(silent=shown, count=event.number + 1, last_at=now), event


def silence_ended(
    profile: Profile, reason: Reason, index: int, time: float, now: float
) -> tuple[Profile, tuple[Event, ...]]:
    """End the silence alarm, if there is one."""
    if profile.alarms.silent is None:
        return profile, ()
    return profile.with_alarms(silent=None), (
        ended(profile.alarms.silent, reason, index, time, now),
    )


def bounds_ended(
    profile: Profile, reason: Reason, index: int, now: float
) -> tuple[Profile, tuple[Event, ...]]:
    """End the alarm for values outside its bounds, if there is one."""
    if (alarm := profile.alarms.outside) is None:
        return profile, ()
    return profile.with_alarms(outside=None), (ended(alarm, reason, index, now, now),)


def record(profile: Profile, target: str, index: int, time: float, now: float) -> Json:
    return {
        "id": f"{profile.epoch}-{profile.alarms.count}",
        "stream": title(profile.name),
        **({"group": title(profile.name), "members": []} if profile.is_group else {}),
        "target": target,
        "rule": profile.fit.rule,
        "index": index,
        "timestamp": rfc3339(time),
        "value": None,
        "statistic": None,
        "threshold": None,
        "change_index": index,
        "change_timestamp": None,
        "size": None,
        "baseline": None,
        "rarity": None,
        "severity": "warning",
        "summary": "",
        "labels": profile.labels,
        "raised_at": rfc3339(round(now, 3)),
        "resolution": None,
    }


def ended(alarm: Json, reason: Reason, index: int, time: float, now: float, **more: float) -> Event:
    resolution = {"reason": reason, "index": index, "timestamp": rfc3339(time), **more}
    resolution["resolved_at"] = rfc3339(round(now, 3))
    return Event("alarm.resolved", number(alarm), alarm | {"resolution": resolution})
