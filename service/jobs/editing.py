"""New settings for streams that exist: a user's for one, and the configuration's for all."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from calibration import CalibrationError, online
from calibration.online import History, Json, Profile, Settings, Source, Step, Stream
from service.config import Config
from service.errors import ConflictError, UnavailableError
from service.jobs import sources
from service.jobs.sources import Given
from service.jobs.worker import Worker
from service.observations import title
from service.store import codec, settings
from service.store.queues import Queue
from service.store.settings import Stored
from service.store.waiting import Job

log = logging.getLogger(__name__)

# Streams that are edited in one commit, which ingest may have to wait for.
_AT_ONCE = 16
_NAMED, _TRIES = 20, 8
# How long an answer waits for the fits that heed an edit, and how far they go ahead of others.
_FIT_SECONDS, _AHEAD_SECONDS = 30.0, 3600.0


def _seen(profile: Profile) -> tuple[str, int, int]:
    """Settings change only together with one of these."""
    return profile.epoch, profile.edits, profile.version


class Edit(NamedTuple):
    """It is answered with None if the stream is no longer as it was `seen`."""

    name: str
    seen: tuple[str, int, int]
    old: Settings
    new: Settings
    source: Source
    fields: tuple[str, ...]

    def step(self, stream: Stream | None, _: History | None) -> Step:
        if stream is None or _seen(stream.profile) != self.seen:
            return Step(stream)
        return online.edited(stream, self.old, self.new, self.source, self.fields, time.time())


async def patch(worker: Worker, name: str, fields: Json) -> None:
    """Put a user's fields over a stream's source. None takes one away."""
    for _ in range(_TRIES):
        found = [each async for each in settings.of(worker.connection, [name])]
        if not found:
            await worker.reader.raw(name)  # it raises the reason
            continue
        profile, old = found[0].profile, codec.load_settings(found[0].settings)
        before = await settings.unedited(worker.connection, found[0])
        own = before if before and profile.source != "default" else sources.defaults(profile)
        source, base = sources.given(worker.config, profile) or Given(profile.source, own)
        # Fields that are not named stay as they are, even one in which it could not follow its file.
        undone = {key: getattr(base, key) for key, value in fields.items() if value is None}
        edits = sources.fields_of(old, set(profile.edited) - set(undone))
        edits |= {key: value for key, value in fields.items() if value is not None}
        start = old.model_copy(update=undone | {"pool": base.pool})
        new = sources.combined(profile, old, start, edits)
        edit = Edit(name, _seen(profile), old, new, source, tuple(sorted(edits)))
        if await worker.writer.one(Job(name, edit.step)):
            return
    raise ConflictError("The stream kept changing meanwhile. Send this again.")


async def in_force(worker: Worker, names: list[str]) -> bool:
    """Wait for the fits that these streams' edits call for. False if they take too long."""
    deadline, refits = time.monotonic() + _FIT_SECONDS, Queue(worker.connection, "refit")
    for name in names:
        await refits.hurry(name, time.time() - _AHEAD_SECONDS)
    while any(each.stream.profile.refits.overdue for each in await worker.reader.summaries(names)):
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.05)
    return True


@dataclass
class Survey:
    """What a configuration would do to the streams that it is shown."""

    config: Config
    edits: list[Edit] = field(default_factory=list)
    sharing: Counter[str] = field(default_factory=Counter)
    _changed: list[str] = field(default_factory=list)
    _kept: dict[str, list[str]] = field(default_factory=dict)  # names, by reason
    _refused: set[str] = field(default_factory=set)
    _known: dict[object, tuple[Settings, Settings, list[str], bool]] = field(default_factory=dict)

    @classmethod
    async def of_all(cls, worker: Worker, config: Config) -> "Survey":
        survey = cls(config)
        async for stored in settings.of_all(worker.connection):
            survey.add(stored)
        return survey

    def add(self, stored: Stored) -> None:
        profile = stored.profile
        if (found := sources.given(self.config, profile)) is None:
            return
        # Most streams of a pattern are alike in all that decides their new settings.
        kind = profile.edited, profile.is_group, bool(profile.version)
        key = stored.settings, id(found.settings), kind
        if key not in self._known:
            self._known[key] = _followed(stored, found.settings)
        old, new, reasons, differs = self._known[key]
        for reason in reasons:
            self.keep(profile.name, reason)
        if new.pool and profile.absent_since is None:
            self.sharing[new.pool] += 1
        if differs:
            self._changed.append(profile.name)
        if differs or (found.source, new.pool) != (profile.source, profile.pool):
            edit = Edit(profile.name, _seen(profile), old, new, found.source, profile.edited)
            self.edits.append(edit)

    def keep(self, name: str, reason: str) -> None:
        self._kept.setdefault(reason, []).append(name)

    def refused(self, name: str, error: Exception) -> None:
        self._refused.add(name)
        self.keep(name, f"No setting could be changed. {error}")

    def described(self) -> Json:
        changed = [name for name in self._changed if name not in self._refused]
        kept = sorted(self._kept.items(), key=lambda each: -len(each[1]))[:_NAMED]
        return {
            "changed": len(changed),
            "names": changed[:_NAMED],
            "kept": [{"reason": r, "count": len(n), "names": n[:_NAMED]} for r, n in kept],
        }


def _followed(stored: Stored, base: Settings) -> tuple[Settings, Settings, list[str], bool]:
    """The old settings and the new, why any were kept, and whether they differ."""
    profile, old = stored.profile, codec.load_settings(stored.settings)
    try:
        new = sources.combined(profile, old, base, sources.fields_of(old, profile.edited))
    except CalibrationError as error:
        return old, old, [f"No setting could be changed. {error}"], False
    fixed = online.unchangeable(profile, old, new)
    new = new.model_copy(update={name: getattr(old, name) for name in fixed})
    reasons = [f"{name} keeps its old value. {remedy}" for name, remedy in fixed.items()]
    return old, new, reasons, dict(new) != dict(old)


async def follow(worker: Worker) -> Json:
    """Make every stream follow the configuration. It is safe to cut short and repeat."""
    survey = await Survey.of_all(worker, worker.config)
    if edits := survey.edits:
        await settings.expect(worker.connection, survey.sharing)
        for _ in range(_TRIES):
            again = Survey(survey.config)
            async for stored in settings.of(worker.connection, await _made(worker, edits, survey)):
                again.add(stored)
            if not (edits := again.edits):
                break
        else:
            raise UnavailableError("Some streams kept changing while they were edited.")
    if survey.sharing:
        await settings.expect(worker.connection, {})
    outcome = survey.described()
    if outcome["changed"]:
        log.info("%d streams and groups have new settings.", outcome["changed"])
    for each in outcome["kept"]:
        first = title(each["names"][0])
        log.warning("For %d, such as %r: %s", each["count"], first, each["reason"])
    return outcome


async def _made(worker: Worker, edits: list[Edit], survey: Survey) -> list[str]:
    """Commit edits. Gives the streams that had changed since they were read."""
    missed = []
    for start in range(0, len(edits), _AT_ONCE):
        part = edits[start : start + _AT_ONCE]
        answers = await worker.writer.many([Job(edit.name, edit.step) for edit in part])
        for edit, answer in zip(part, answers, strict=True):
            if isinstance(answer, UnavailableError):
                raise answer
            if isinstance(answer, Exception):
                survey.refused(edit.name, answer)
            elif answer is None:
                missed.append(edit.name)
    return missed
