"""Work that a stream's own state calls for: its next fit, and what follows when nothing comes."""

import asyncio
import logging
import time
from dataclasses import dataclass, replace

from calibration import online
from calibration.online import Encoded, History, Plan, Settings, Step, Stream
from service.config import Limits
from service.errors import NotFoundError
from service.jobs.pool import Pool
from service.lifecycle import presence
from service.lifecycle.presence import Lifetimes
from service.observations import NO_TIMES
from service.store import codec
from service.store.connection import Connection
from service.store.queues import Queue
from service.store.reader import Raw, Reader
from service.store.totals import Totals
from service.store.waiting import Job
from service.store.writer import Writer

log = logging.getLogger(__name__)

# After a start or an outage, senders get this long (or their `silence`, if shorter) to be heard.
_GRACE_SECONDS = 120.0
# A fit is tried again, since its process may have died on another stream's.
_TRIES = 3
_NEARLY_FULL, _EVICTED_AT_ONCE = 0.9, 200


@dataclass
class Housekeeping:
    connection: Connection
    writer: Writer
    pool: Pool
    lifetimes: Lifetimes

    @property
    def refits(self) -> Queue:
        return Queue(self.connection, "refit")

    @property
    def silences(self) -> Queue:
        return Queue(self.connection, "silence")

    async def refit(self, name: str) -> None:
        """Fit a stream that is due. It leaves the queue only in the commit that installs the fit."""
        async with self.refits.holding(name):
            plan, encoded = await self._plan(name)

            def announce(stream: Stream | None, _: History | None) -> Step:
                return online.announce(stream, plan) if stream and plan else Step(stream)

            while plan and plan.crowded and await self.writer.one(Job(name, announce)):
                pass

        def install(stream: Stream | None, latest: History | None) -> Step:
            if stream is None or plan is None or latest is None:
                return Step(stream)
            step = online.install(stream, plan, latest, time.time())
            step.encoded = encoded
            return step

        await self.writer.one(
            Job(name, install, chunks=plan.needs if plan else 0, housekeeping=True)
        )

    async def _plan(self, name: str) -> tuple[Plan | None, Encoded | None]:
        try:
            raw = await Reader(self.connection).raw(name, history=True)
        except NotFoundError:
            return None, None
        if not raw.stream.needs_fit:
            return None, None
        profile, settings = raw.stream.profile, codec.load_settings(raw.settings)
        if profile.pool:
            settings = settings.shared_by(
                max(await Totals(self.connection).sharing(profile.pool), 1)
            )
        for _ in range(_TRIES):
            try:
                return await self.pool.run(_planned, raw, settings, time.time())
            except Exception as error:
                failure = error
        log.error("The fit of stream %r failed.", name, exc_info=failure)
        problem = f"Its fit failed ({type(failure).__name__}). The service's log has the cause."
        return online.failed_plan(profile, settings, raw.stream.counts[0], problem), None

    async def check_presence(self, name: str) -> None:
        listening = asyncio.get_running_loop().time() - self.connection.failed_at

        def check(stream: Stream | None, _: History | None) -> Step:
            if stream is None:
                return Step(None)
            now = time.time()
            spans = self.writer.windows.schedule.touching(stream.profile, NO_TIMES, now)
            if spans is not None and stream.profile.options.silence:
                raise UnderMaintenanceError(float(spans[:, 1].max()))
            step, profile = presence.check(stream, self.lifetimes, now), stream.profile
            wait = (
                profile.options.silence
                or profile.options.expire
                or min(self.lifetimes.stale, self.lifetimes.idle)
            )
            if step.stream is not stream and listening < min(wait, _GRACE_SECONDS):
                raise TooSoonError
            return step

        try:
            await self.writer.one(Job(name, check, housekeeping=True))
        except TooSoonError:
            await self.silences.put_off(name, time.time() + 1)
        except UnderMaintenanceError as error:
            await self.writer.windows.put_off_silence(name, error.end)

    async def make_room(self, limits: Limits) -> None:
        """Delete the streams that went longest ago, while they are too many or the store is nearly full."""
        totals = Totals(self.connection)

        def evict(stream: Stream | None, _: History | None) -> Step:
            gone = stream and stream.profile.absent_since is not None
            return online.delete(stream, time.time()) if stream and gone else Step(stream)

        while gone := await totals.gone():
            crowding = await totals.streams() - int(_NEARLY_FULL * limits.streams)
            excess = min(max(gone - limits.remote_write_streams, crowding), _EVICTED_AT_ONCE)
            names = await Queue(self.connection, "gone").claim(excess) if excess > 0 else []
            if not names:
                return
            await self.writer.many([Job(name, evict, housekeeping=True) for name in names])


def _planned(raw: Raw, settings: Settings, now: float) -> tuple[Plan, Encoded | None]:
    """All of a refit that can be done away from the worker, decoding and encoding included."""
    plan = replace(raw.decoded(), settings=settings).plan(now)
    if (calibration := plan.outcome.calibration) is None:
        return plan, None
    _ = calibration.detector.program  # it is kept, and so comes back with the plan
    model = plan.outcome.model
    return plan, codec.dump_fit(calibration, model.memory, model.excerpts)


class TooSoonError(Exception):
    """The service was not listening, so silence proves nothing."""


class UnderMaintenanceError(Exception):
    """Silence proves nothing until the `end` of a window."""

    def __init__(self, end: float) -> None:
        self.end = end
