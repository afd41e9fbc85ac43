"""Loading streams to change them, and committing what became of them.

One script checks that a stream is as it was loaded, and then writes its state, history, alarms,
outbox entries and receipts together. Either all of a step is stored or none of it.
"""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from service.monitor.admission import RECORD_SIZE
from service.monitor.stream import Event, History, Json, Step, Stream
from service.monitor.watch import Intake
from service.store import codec, keys
from service.store.batch import Keys, pack
from service.store.connection import Connection, Script

_LOAD = Script("load", "allow-oom")
_COMMIT = Script("commit")
# Deleting streams is how a full Redis gets room.
_DELETE = Script("commit", "allow-oom")
# Alarms in each shard's list of the latest, from which the list of all streams' alarms is read.
_LATEST_ALARMS = 20_000
SKIP_REASONS = ("missing", "non_finite", "duplicate_or_late", "future")


@dataclass(frozen=True)
class Policy:
    """The operator's choices that a commit needs."""

    sinks_for: Callable[[str], Sequence[str]]
    alarms_kept: int
    receipt_seconds: int


class Held(NamedTuple):
    """A stream, or the lack of one, and the token under which it was read."""

    token: bytes
    stream: Stream | None


class Receipt(NamedTuple):
    """Digests of a request's idempotency key and of its content."""

    key: str
    fingerprint: str


class Want(NamedTuple):
    """A stream to load. `known` spares decoding its calibration again; `chunks` is -1 for all."""

    name: str
    known: Stream | None
    chunks: int
    reserve: bool
    receipts: Sequence[str]


class Loaded(NamedTuple):
    held: Held
    history: History | None
    answers: dict[str, tuple[str, Intake]]  # by receipt key: the fingerprint, and the answer given


@dataclass(slots=True)
class Change:
    """Steps in one stream's life, to be committed as one. `upkeep` restates its place in the queues."""

    name: str
    before: Held
    steps: list[Step]
    receipts: list[tuple[Receipt, Intake]] = field(default_factory=list)
    upkeep: bool = False
    # Set by `commit`.
    has_events: bool = False
    fit_due: bool = False


def new_token() -> bytes:
    return b"t" + os.urandom(8).hex().encode()


async def load(connection: Connection, wants: Sequence[Want]) -> list[Loaded | Exception | None]:
    """Streams of one partition. None stands for one that another worker has reserved."""
    declared, asked = Keys(), []
    for name, known, chunks, reserve, receipts in wants:
        shard = keys.shard_of(name)
        places = declared[keys.stream(shard, name)], declared[keys.history(shard, name)]
        fit = codec.fit_of(known.profile) if known else ""
        held = [declared[keys.receipts(shard, key)] for key in receipts]
        asked.append((*places, name, fit, chunks, reserve, held))
    replies = await connection.run(_LOAD, list(declared), new_token(), pack(asked), codec.FORMAT)
    found: list[Loaded | Exception | None] = []
    for want, reply in zip(wants, replies, strict=True):
        try:
            found.append(_loaded(want, *reply) if reply else None)
        except Exception as error:  # one unreadable stream must not fail the others
            found.append(error)
    return found


def _loaded(want: Want, *reply: Any) -> Loaded:
    version, token, state, profile, calibration, history, receipts = reply
    codec.check(version, f"Stream {want.name!r}")
    answers = {
        key: codec.load_receipt(receipt)
        for key, receipt in zip(want.receipts, receipts, strict=True)
        if receipt
    }
    if token is None:
        return Loaded(Held(b"", None), None, answers)
    stream = Stream(codec.load_profile(profile), codec.load_state(state))
    if calibration:
        stream = stream._replace(program=codec.load_program(calibration))
    elif want.known and stream.profile.version:
        stream = stream._replace(program=want.known.program)
    return Loaded(
        Held(token, stream), History.of(history, stream) if want.chunks else None, answers
    )


async def commit(
    connection: Connection, changes: Sequence[Change], token: bytes, policy: Policy
) -> set[int]:
    """Store changes to streams of one partition. Returns the positions of those refused."""
    declared = Keys({keys.totals(keys.shard_of(changes[0].name)): 1})
    entries = [_entry(change, declared, policy) for change in changes]
    deleting = all(change.steps[-1].stream is None for change in changes)
    refused = await connection.run(
        _DELETE if deleting else _COMMIT, list(declared), token, pack(entries)
    )
    return {position - 1 for position in refused}


def _entry(change: Change, declared: Keys, policy: Policy) -> tuple[Any, ...]:
    name, steps, (token, before) = change.name, change.steps, change.before
    shard, after = keys.shard_of(name), steps[-1].stream
    accepted, usual = 0, not (change.receipts or change.upkeep)
    for step in steps:
        if type(answer := step.answer) is Intake:
            accepted += answer.accepted
            usual = usual and not (step.forget or any(answer[1:5]))
    history = steps[0].history if len(steps) == 1 else b"".join([step.history for step in steps])
    entry = (
        declared[keys.stream(shard, name)],
        declared[keys.history(shard, name)],
        token,
        after.state.tobytes() if after else b"",
        history,
        accepted,
    )
    if usual and before and after and after.profile is before.profile:
        profile = after.profile
        if profile.silence is None and (profile.due is None or not after.needs_fit):
            return entry
    commands = [
        *_stream_commands(change, shard),
        *_queue_commands(change, shard),
        *_answer_commands(change, shard, policy),
    ]
    sends = []
    if events := [event for step in steps for event in step.events]:
        commands += (
            [c for event in events for c in _log_commands(name, event, policy)] if after else []
        )
        change.has_events = True
        bodies = [codec.dump(_message(event)) for event in events]
        for sink in policy.sinks_for(name):
            commands.append(("HSET", keys.totals(shard), f"sink:{sink}", 1))
            places = (
                keys.totals(shard),
                keys.outbox(shard, sink),
                keys.queue(shard, f"sink:{sink}"),
            )
            sends += [(*(declared[key] for key in places), body) for body in bodies]
    for step in steps:
        for number, alarm in step.log:
            commands += _log_commands(name, Event("alarm.raised", number, alarm), policy)
    receipts = [declared[keys.receipts(shard, receipt.key)] for receipt, _ in change.receipts]
    forget = sum(step.forget for step in steps) * RECORD_SIZE
    placed = [(command, declared[key], *rest) for command, key, *rest in commands]
    return (*entry, (name, receipts, forget, placed, sends))


def _stream_commands(change: Change, shard: int) -> list[tuple[Any, ...]]:
    name, before, after = change.name, change.before.stream, change.steps[-1].stream
    key, index = keys.stream(shard, name), keys.index(shard)
    listed, listing = (codec.listing(each.profile) if each else None for each in (before, after))
    commands: list[tuple[Any, ...]] = (
        [("ZREM", index, listed)] if listed and listed != listing else []
    )
    if after is None:
        gone = (key, keys.history(shard, name), keys.log(shard, name))
        return commands + [("UNLINK", each) for each in gone]
    if listed != listing:
        commands.append(("ZADD", index, 0, listing))
    if before is None or after.profile is not before.profile:
        commands.append(
            ("HSET", key, "format", codec.FORMAT, "profile", codec.dump_profile(after.profile))
        )
    for step in change.steps:
        if step.settings:
            commands.append(("HSET", key, "settings", codec.dump_settings(step.settings)))
        if step.calibration:
            fit, data = codec.fit_of(after.profile), codec.dump_calibration(step.calibration)
            commands.append(("HSET", key, "fit", fit, "calibration", data))
    return commands


def _queue_commands(change: Change, shard: int) -> list[tuple[Any, ...]]:
    name, before, after = change.name, change.before.stream, change.steps[-1].stream
    refits, silences = keys.queue(shard, "refit"), keys.queue(shard, "silence")
    commands: list[tuple[Any, ...]] = []
    if after and after.needs_fit:
        change.fit_due = not (before and before.needs_fit)
        refitted = change.upkeep and before and after.profile is not before.profile
        commands.append(("ZADD", refits, *(() if refitted else ("NX",)), repr(time.time()), name))
    elif change.upkeep or after is None:
        commands.append(("ZREM", refits, name))
    if after and (deadline := after.deadline) is not None:
        commands.append(("ZADD", silences, repr(deadline), name))
    elif change.upkeep or (before and before.profile.silence):
        commands.append(("ZREM", silences, name))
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
        commands.append(("HSET", key, change.name, codec.dump([receipt.fingerprint, answer])))
        commands.append(("EXPIRE", key, policy.receipt_seconds))
    return commands


def _log_commands(name: str, event: Event, policy: Policy) -> list[tuple[Any, ...]]:
    shard = keys.shard_of(name)
    commands: list[tuple[Any, ...]] = [
        ("HSET", keys.log(shard, name), event.number, codec.dump(event.alarm))
    ]
    if event.type == "alarm.raised":
        commands += [
            ("HDEL", keys.log(shard, name), event.number - policy.alarms_kept),
            ("ZADD", keys.alarms(shard), 0, f"{raised_at(event.alarm)}|{event.number:012d}|{name}"),
            ("ZREMRANGEBYRANK", keys.alarms(shard), 0, -_LATEST_ALARMS - 1),
        ]
    return commands


def raised_at(alarm: Json) -> str:
    """When an alarm was raised, as text that sorts."""
    return f"{round(datetime.fromisoformat(alarm['raised_at']).timestamp() * 1000):014d}"


def _message(event: Event) -> Json:
    alarm, ended = event.alarm, event.alarm["resolution"]
    moment = ended["resolved_at"] if ended else alarm["raised_at"]
    return {"type": event.type, "timestamp": moment, "data": alarm}
