"""One worker's parts, and their start and end."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator
from pathlib import Path

from calibration.terms.quantities import seconds
from service.config import Config
from service.errors import UnavailableError
from service.jobs import counters, deliveries, loops
from service.jobs.housekeeping import Housekeeping
from service.jobs.plotting import Plotting
from service.jobs.pool import Pool
from service.jobs.survey import Survey
from service.lifecycle.presence import Lifetimes
from service.store.commits import Policy
from service.store.connection import Connection
from service.store.enrolment import enrol
from service.store.reader import Reader
from service.store.totals import Totals
from service.store.writer import Writer

log = logging.getLogger(__name__)

# One stream is fitted while the next is read and the last is committed.
_REFITS_AT_ONCE = 3
_SILENCES_AT_ONCE = 200


def _policy(config: Config) -> Policy:
    limits, sinks = config.limits, config.all_sinks
    return Policy(
        lambda alarm: [sink.name for sink in sinks if sink.takes(alarm)],
        limits.alarms_kept,
        math.ceil(seconds(limits.idempotency)),
        Lifetimes(
            seconds(limits.remote_write_stale),
            seconds(limits.remote_write_idle),
            seconds(limits.remote_write_expire),
        ),
        config.shared_periods,
    )


class Worker:
    def __init__(self, config: Config, embedded_in: Path | None = None) -> None:
        """`embedded_in` is the data directory, if the Redis is the embedded server."""
        assert config.redis_url is not None
        limits = config.limits
        self.config, self.address = config, config.address
        # Held while new streams are counted against the limit and started.
        self.starting = asyncio.Lock()
        self.connection = Connection(config.redis_url, embedded_in)
        self.reader, self.totals = Reader(self.connection), Totals(self.connection)
        self.policy = _policy(config)
        self.writer = Writer(self.connection, self.policy, limits.cache_megabytes << 20)
        self.survey = Survey(self.reader)
        self.annotations = self.writer.annotations
        self.counters = counters.Counters(self.totals)
        self.calibrations = Pool(limits.queued_calibrations)
        self.fits = Pool(_REFITS_AT_ONCE + 2)  # and one stream's past, and one alarm's surroundings
        self._housekeeping = Housekeeping(
            self.connection, self.writer, self.fits, self.policy.lifetimes
        )
        self._deliveries = deliveries.Deliveries(self.connection, self.writer)
        self._trouble: str | None = "starting"

    def follow(self, config: Config) -> None:
        """Work under this configuration from now on."""
        self.config, self.address, self.policy = config, config.address, _policy(config)
        self._housekeeping.lifetimes = self.policy.lifetimes
        self.writer.follow(self.policy)
        self._deliveries.follow(config)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.connection.failed_at = asyncio.get_running_loop().time()
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.connection.close)
            for pool in (self.calibrations, self.fits):
                stack.callback(pool.close)
                pool.fork()
            housekeeping, fits_due = self._housekeeping, asyncio.Event()
            self.writer.on_fit_due.append(fits_due.set)
            plotting = Plotting(self.connection, housekeeping.pool)
            work = [
                loops.serve(housekeeping.refits, housekeeping.refit, _REFITS_AT_ONCE, fits_due),
                loops.serve(
                    housekeeping.silences,
                    housekeeping.check_presence,
                    _SILENCES_AT_ONCE,
                    asyncio.Event(),
                ),
                loops.serve(plotting.queue, plotting.plot, 1, asyncio.Event()),
                loops.every(counters.FLUSH_SECONDS, self.counters.flush),
                loops.every(1.0, self._watch_store),
                loops.every(1.0, self.writer.bars.refresh),
                loops.every(loops.POLL_SECONDS, self.writer.windows.refresh),
                loops.every(loops.POLL_SECONDS, self.annotations.refresh),
                loops.every(1.0, lambda: housekeeping.make_room(self.config.limits)),
            ]
            self._deliveries.follow(self.config)
            tasks = [asyncio.create_task(each) for each in work]
            try:
                yield
            finally:
                await asyncio.gather(loops.cancel(*tasks), self._deliveries.close())
                await loops.attempt(self.counters.flush())

    async def check_ready(self) -> None:
        """Raise unless the store would take a commit."""
        self.connection.check_disk()
        await self.totals.check_writable()

    async def _watch_store(self) -> None:
        """Say in the log when Redis goes and comes back, and what is at risk in it."""
        try:
            await self.check_ready()
        except UnavailableError as error:
            if self._trouble in (None, "starting"):
                log.error("%s", error)
            self._trouble = str(error)
            return
        if self._trouble:
            if self._trouble != "starting":
                log.info("Redis is back.")
            await enrol(self.connection)
            self._trouble = None
            for risk in await self.connection.risks():
                log.warning("%s", risk)
            configured = {sink.name for sink in self.config.all_sinks}
            for sink, backlog in (await self.totals.backlogs(configured)).items():
                if sink not in configured and backlog.waiting:
                    message = "%d events wait for sink %s, which is not configured. Give a sink that name."
                    log.warning(message, backlog.waiting, sink)
