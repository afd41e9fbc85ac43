"""Committing what became of streams.

One script checks that a stream is as it was loaded, and then writes its state, history, alarms,
outbox entries and receipts together. Either all of a step is stored or none of it.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec import Struct

from calibration import online
from calibration.formats import FORMAT, RECORD_SIZE
from calibration.online import Event, Intake, Json, Step
from service.lifecycle import presence
from service.lifecycle.presence import Lifetimes
from service.store import bars, codec, keys
from service.store.batch import Keys, pack
from service.store.bulk import Bulk
from service.store.connection import Connection, Script
from service.store.loads import Snapshot

_COMMIT = Script("commit")
# Deleting streams is how a full Redis gets room.
_DELETE = Script("commit", "allow-oom")
# Alarms in each shard's list of the latest, from which the list of all streams' alarms is read.
_LATEST_ALARMS = 20_000
_AHEAD_OF_OTHERS = 3600.0
# Lua can pass only so many arguments.
_ROWS_AT_ONCE = 1000
SKIP_REASONS = ("missing", "non_finite", "duplicate_or_late", "future")


@dataclass(frozen=True)
class Policy:
    """The operator's choices that a commit needs."""

    sinks_for: Callable[[Json], Sequence[str]]  # an alarm as it stands at an event
    alarms_kept: int
    receipt_seconds: int
    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    shared_periods: dict[str, float] = field(default_factory=dict)  # by pool


class Receipt(NamedTuple):
    """Digests of a request's idempotency key and of its content."""

    key: str
    fingerprint: str


class Change(Struct):
    """Steps in one stream's life, to be committed as one, and the answers that then hold.

    `housekeeping` restates the stream's place in the queues.
    """

    name: str
    before: Snapshot
    steps: list[Step]
    answers: list[Any]
    receipts: tuple[tuple[Receipt, Intake], ...] = ()
    housekeeping: bool = False
    events: int = 0
    # Set by `commit`.
    fit_due: bool = False


async def commit(
    connection: Connection,
    shard: int,
    changes: Sequence[Change],
    in_bulk: Bulk,
    token: bytes,
    policy: Policy,
) -> set[int]:
    """Store changes to streams in this shard's partition, and then those `in_bulk`.

    Returns the positions of those refused.
    """
    places: list[str | bytes] = [keys.totals(shard)]
    others, entries = Keys(after=1 + 2 * (len(changes) + len(in_bulk.places))), list[Any]()
    for change in changes:
        history, accepted = [], 0
        for step in change.steps:
            history.append(step.history)
            accepted += step.answer.accepted if type(step.answer) is Intake else 0
        state = codec.dump_state(step.stream) if step.stream else b""
        extras = not _is_plain(change) and _extras(change, others, policy)
        places += change.before.places
        entries += change.before.token, state, b"".join(history), accepted, extras
    for before, after, records in zip(in_bulk.before, in_bulk.states, in_bulk.records, strict=True):
        places += before.places
        entries += (
            before.token,
            codec.compressed_state(after),
            records,
            len(records) // RECORD_SIZE,
            False,
        )
    script = _COMMIT if in_bulk.places or any(c.steps[-1].stream for c in changes) else _DELETE
    refused = await connection.run(script, [*places, *others], token, pack(entries))
    return {position - 1 for position in refused}


def _is_plain(change: Change) -> bool:
    """Whether a change touches only the state and the history, as most observations do."""
    before, after = change.before.stream, change.steps[-1].stream
    if change.receipts or change.housekeeping or change.before.outdated or not (before and after):
        return False
    for step in change.steps:
        if step.forget or step.rows or (type(step.answer) is Intake and step.answer.skipped):
            return False
    return after.profile is before.profile and (not after.needs_fit or before.needs_fit)


def _extras(change: Change, declared: Keys, policy: Policy) -> dict[str, Any]:
    """All that a change stores beside the state and the history, as the script takes it."""
    name, steps = change.name, change.steps
    shard, events = keys.shard_of(name), [event for step in steps for event in step.events]
    commands = [
        *_stream_commands(change, shard),
        *_queue_commands(change, shard, policy.lifetimes),
        *_roll_commands(change, shard),
        *_answer_commands(change, shard, policy),
    ]
    before, after, sends = change.before.stream, steps[-1].stream, []
    if after:
        logged = [Event("alarm.raised", *entry) for step in steps for entry in step.log] + events
        grown = (
            a for a in after.profile.open_alarms if before and a not in before.profile.open_alarms
        )
        logged += [Event("alarm.raised", online.number(alarm), alarm) for alarm in grown]
        for event in logged:
            commands += _log_commands(name, event, policy)
            commands += (
                bars.commands(after.profile, event.alarm, time.time()) if after.profile.pool else []
            )
        if events:
            commands.append(("ZADD", keys.queue(shard, "plot"), "NX", repr(time.time()), name))
    events = [event for event in events if not event.alarm.get("held")]
    change.fit_due = bool(after and after.needs_fit and not (before and before.needs_fit))
    owed = defaultdict[str, list[bytes]](list)
    for event in events:
        message = codec.dump(_message(event))
        for sink in policy.sinks_for(event.alarm):
            owed[sink].append(message)
    for sink, messages in owed.items():
        commands.append(("HSET", keys.totals(shard), f"sink:{sink}", 1))
        places = {
            "totals": declared[keys.totals(shard)],
            "outbox": declared[keys.outbox(shard, sink)],
            "queue": declared[keys.queue(shard, f"sink:{sink}")],
        }
        sends += [places | {"event": message} for message in messages]
    return {
        "name": name,
        "receipts": [declared[keys.receipts(shard, each.key)] for each, _ in change.receipts],
        "forget_bytes": sum(step.forget for step in steps) * RECORD_SIZE,
        "commands": [(command, declared[key], *rest) for command, key, *rest in commands],
        "sends": sends,
    }


def _stream_commands(change: Change, shard: int) -> list[tuple[Any, ...]]:
    name, before, after = change.name, change.before.stream, change.steps[-1].stream
    key, index = keys.stream(shard, name), keys.index(shard)
    listed, listing = (codec.listing(each.profile) if each else None for each in (before, after))
    commands: list[tuple[Any, ...]] = (
        [("ZREM", index, listed)] if listed and listed != listing else []
    )
    if after is None:
        gone = (key, keys.history(shard, name), keys.log(shard, name), keys.rows(shard, name))
        return commands + [("UNLINK", each) for each in (*gone, keys.surroundings(shard, name))]
    if after.profile.has_rows:
        rows = [row for step in change.steps for row in step.rows]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            commands.append(("RPUSH", keys.rows(shard, name), *rows[start : start + _ROWS_AT_ONCE]))
        if any(step.forget for step in change.steps):
            commands.append(("LTRIM", keys.rows(shard, name), -after.kept, -1))
    elif before and before.profile.has_rows:
        commands.append(("UNLINK", keys.rows(shard, name)))
    if listed != listing:
        commands.append(("ZADD", index, 0, listing))
    if before is None or after.profile is not before.profile or change.before.outdated:
        commands.append(
            ("HSET", key, "format", FORMAT, "profile", codec.dump_profile(after.profile))
        )
    for step in change.steps:
        if step.settings:
            commands.append(("HSET", key, "settings", codec.dump_settings(step.settings)))
        if step.calibration:
            fit = step.encoded or codec.dump_fit(step.calibration, step.memory, step.excerpts)
            commands.append(("HSET", key, "fit", codec.fit_of(after.profile)))
            for part, data in zip(keys.FIT_FIELDS, fit, strict=True):
                commands.append(("HSET", key, part, data) if data else ("HDEL", key, part))
    return commands


def _queue_commands(change: Change, shard: int, lifetimes: Lifetimes) -> list[tuple[Any, ...]]:
    name, before, after = change.name, change.before.stream, change.steps[-1].stream
    refits, silences = keys.queue(shard, "refit"), keys.queue(shard, "silence")
    commands: list[tuple[Any, ...]] = []
    if after and after.needs_fit:
        refitted = change.housekeeping and before and after.profile is not before.profile
        # Whoever gave a verdict is waiting for this fit.
        judged = before and after.profile.marks.verdicts != before.profile.marks.verdicts
        when = repr(time.time() - _AHEAD_OF_OTHERS * bool(judged))
        commands.append(("ZADD", refits, *(() if refitted or judged else ("NX",)), when, name))
    elif change.housekeeping or after is None:
        commands.append(("ZREM", refits, name))
    was, profile = before.profile if before else None, after.profile if after else None
    if (
        profile is was and not change.housekeeping
    ):  # values only put a deadline off, which its check will see
        return commands
    if after and (deadline := presence.deadline(after, lifetimes)) is not None:
        commands.append(("ZADD", silences, repr(deadline), name))
    elif change.housekeeping or (before and presence.deadline(before, lifetimes) is not None):
        commands.append(("ZREM", silences, name))
    gone, troubled = keys.queue(shard, "gone"), keys.troubled(shard)
    if profile and profile.absent_since is not None:
        commands.append(("ZADD", gone, repr(profile.absent_since), name))
    elif change.housekeeping or (was and was.absent_since is not None):
        commands.append(("ZREM", gone, name))
    if profile and profile.trouble:
        commands.append(("ZADD", troubled, 0, name))
    elif was and was.trouble:
        commands.append(("ZREM", troubled, name))
    return commands


def _roll_commands(change: Change, shard: int) -> list[tuple[Any, ...]]:
    """Keep count of the streams that share a level, and the way from an alarm's id to its stream."""
    before, after = (
        each.profile if each else None for each in (change.before.stream, change.steps[-1].stream)
    )
    was, now = (each.pool if each and each.absent_since is None else "" for each in (before, after))
    commands: list[tuple[Any, ...]] = [
        ("HINCRBY", keys.totals(shard), f"pool:{pool}", by)
        for pool, by in ((was, -1), (now, 1))
        if pool and was != now
    ]
    if (
        after
        and after.alarms.count
        and (not before or not before.alarms.count or change.before.outdated)
    ):
        commands += [("HSET", keys.epochs(shard), each, change.name) for each in after.epochs]
    elif before and before.alarms.count and not after:
        commands += [("HDEL", keys.epochs(shard), each) for each in before.epochs]
    return commands


def _answer_commands(change: Change, shard: int, policy: Policy) -> list[tuple[Any, ...]]:
    intakes = [step.answer for step in change.steps if type(step.answer) is Intake]
    commands: list[tuple[Any, ...]] = [
        ("HINCRBY", keys.totals(shard), reason, count)
        for reason in SKIP_REASONS
        if (count := sum(getattr(intake, reason) for intake in intakes))
    ]
    for receipt, answer in change.receipts:
        key = keys.receipts(shard, receipt.key)
        commands.append(("HSET", key, change.name, codec.dump_receipt(receipt.fingerprint, answer)))
        commands.append(("EXPIRE", key, policy.receipt_seconds))
    return commands


def _log_commands(name: str, event: Event, policy: Policy) -> list[tuple[Any, ...]]:
    shard = keys.shard_of(name)
    commands: list[tuple[Any, ...]] = [
        ("HSET", keys.log(shard, name), event.number, codec.dump_alarm(event.alarm))
    ]
    if event.type == "alarm.raised":
        commands += [
            ("HDEL", keys.log(shard, name), event.number - policy.alarms_kept),
            ("HDEL", keys.surroundings(shard, name), event.number - policy.alarms_kept),
            ("ZADD", keys.alarms(shard), 0, codec.alarm_listing(name, event.number, event.alarm)),
            ("ZREMRANGEBYRANK", keys.alarms(shard), 0, -_LATEST_ALARMS - 1),
        ]
    return commands


def _message(event: Event) -> Json:
    alarm, ended = event.alarm, event.alarm["resolution"]
    moment = (
        ended["resolved_at"]
        if ended
        else alarm["critical_at" if event.type == "alarm.escalated" else "raised_at"]
    )
    return {"type": event.type, "timestamp": moment, "data": alarm}
