"""Teaching a new query's streams their past. It is learnt in another process, and raises no alarm."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from calibration import CalibrationError, online
from calibration.online import History, Settings, Step, Stream
from service.config import Query, Source
from service.errors import BadInputError
from service.intake import ranges, results
from service.intake.answers import Samples
from service.intake.results import Result
from service.jobs import changes
from service.jobs.queries.asking import Client
from service.jobs.worker import Worker
from service.observations import Batch, Frame
from service.store.queries import Problem

log = logging.getLogger(__name__)

# A past is held in memory, at 16 bytes a value. A query with more than this is taught its newest.
_MOST_VALUES = 10_000_000
# The process that learns may have died on another stream's fit.
_TRIES = 3


async def read(
    client: Client,
    source: Source,
    query: Query,
    last: int,
    slow: Callable[[Problem], Awaitable[None]],
) -> dict[str, Result]:
    """The query's past, up to this step."""
    counts, totals, size = list[Samples](), list[Samples](), 0
    steps = last - query.past_steps, last
    async with contextlib.aclosing(client.pages(source, query, steps, slow, True)) as pages:
        async for page in pages:
            counts += page.counts
            totals += page.totals or ()
            size += sum(len(each.times) for each in (*page.counts, *(page.totals or ())))
            if size > _MOST_VALUES:
                log.warning("Query %s has too much past, and is taught its newest.", query.name)
                break

    def shaped() -> dict[str, Result]:
        denominators = ranges.joined(totals) if query.out_of else None
        return results.of(query.name, ranges.joined(counts), denominators, query.across).found

    return await asyncio.to_thread(shaped)


async def teach(
    worker: Worker, turn: asyncio.Lock, query: Query, found: dict[str, Result], last: int
) -> list[str]:
    """Gives the streams and groups that were taught. Series that went long ago are left out."""
    step, settings = query.step_seconds, query.settings[False]
    left = last * step - worker.policy.lifetimes.idle_after(step)
    names = [key for key, each in found.items() if each.last >= left and len(each.sent.values)]
    for name in names:
        async with turn:
            taught = await _in_pool(worker, name, found[name], settings, len(names))
        if taught is None:
            continue
        try:
            await changes.create_or_change(worker, name, partial(_adopted, taught), remote=True)
        except (BadInputError, CalibrationError) as error:
            log.warning("%r was not taught its past. %s", online.title(name), error)
    return names


async def _in_pool(
    worker: Worker, name: str, past: Result, settings: Settings, sharing: int
) -> Step | None:
    """None if it keeps failing. One series must not keep the others from being watched."""
    for _ in range(_TRIES):
        try:
            return await worker.fits.run(_learnt, name, past, settings, sharing)
        except CalibrationError as error:
            log.warning("%r was not taught its past. %s", online.title(name), error)
            return None
        except Exception as error:
            failure = error
    log.error("Learning the past of %r failed.", online.title(name), exc_info=failure)
    return None


def _learnt(name: str, past: Result, settings: Settings, sharing: int) -> Step:
    """The step that creates a stream with this past. With too little for a fit, it is still learning."""
    now, epoch, sent = time.time(), changes.new_epoch(), past.sent
    fresh = online.start(name, epoch, past.labels, settings, now)
    warmup = fresh.profile.refits.due or settings.longest_warmup
    step = _observed(fresh, sent.split(max(len(sent.values) - warmup, 0), False)[1], now)
    if step.stream and step.stream.needs_fit:
        shared = settings.shared_by(sharing) if settings.pool else settings
        # If no fit can be made, the stream's own first one fails too, and its status says why.
        with contextlib.suppress(CalibrationError):
            export = online.learn_past(name, past.labels, sent, shared, now)
            own = settings.model_dump(mode="json", exclude_defaults=True)
            step = online.restore(export | {"settings": own}, name, epoch, now)
    step.settings, step.stream = settings, step.stream and changes.as_remote(step.stream)
    return step


def _observed(stream: Stream, sent: Batch | Frame, now: float) -> Step:
    if isinstance(sent, Batch) and sent.out_of is None:
        return online.observe(stream, sent, now)
    return online.observe_rows(stream, sent, now)


def _adopted(taught: Step, live: Stream | None, history: History | None) -> Step:
    if not taught.calibration:
        return Step(live) if live else taught
    return online.adopt(live, history, taught, time.time())
