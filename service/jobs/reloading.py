"""A worker's part in a reload: it keeps up with the keeper, and edits the streams if it is chosen to."""

import asyncio
import contextlib
import os
import textwrap
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from calibration.online import Json
from service.config import Config
from service.errors import BadInputError
from service.jobs import editing, loops
from service.jobs.keeper import Keeper, Proposal, Standing
from service.jobs.worker import Worker

# How long an answer waits for every stream to be edited.
_PATIENCE_SECONDS = 20.0
_RETRY_SECONDS, _LONGEST_RECORD = 1.0, 500


class Reloader:
    def __init__(
        self,
        keeper: Keeper,
        version: int,
        worker: Worker,
        take_up: Callable[[Config], Awaitable[None]],
    ) -> None:
        self._keeper, self._version = keeper, version
        self._worker, self._take_up = worker, take_up
        self._editing: asyncio.Task[None] | None = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await loops.attempt(self._report())  # so that it serves nothing under an older version
        reporting = asyncio.create_task(loops.every(loops.POLL_SECONDS, self._report))
        try:
            yield
        finally:
            await loops.cancel(reporting, self._editing)

    async def standing(self) -> Standing:
        return await asyncio.to_thread(self._keeper.standing)

    async def reload(self, by: str | None, comment: str | None = None) -> tuple[int, Proposal]:
        version, proposal = await asyncio.to_thread(self._keeper.reload)
        text = f"Reloaded the configuration: {'; '.join(proposal.changes) or 'no change'}"
        text = textwrap.shorten(text, _LONGEST_RECORD, placeholder=" ...")
        await self._worker.annotations.record("reload", text, (), by, comment)
        return version, proposal

    async def outcome(self, version: int) -> Json | None:
        """What became of the streams under this version or a later one. None if that takes long."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            standing = await self.standing()
            if standing.version >= version and standing.streams is not None:
                return standing.streams
            await asyncio.sleep(0.05)
        return None

    async def consider(self, text: str) -> tuple[Proposal, Json]:
        """What a reload of this text would change, in the configuration and in the streams."""
        proposal = await asyncio.to_thread(self._keeper.consider, text)
        config = await asyncio.to_thread(Config.model_validate_json, proposal.config)
        return proposal, (await editing.Survey.of_all(self._worker, config)).described()

    async def _report(self) -> None:
        orders = await asyncio.to_thread(self._keeper.report, os.getpid(), self._version)
        if self._editing and not orders.edit:
            await loops.cancel(self._editing)
        if orders.reload:
            with contextlib.suppress(BadInputError):  # the keeper has logged it
                await self.reload("SIGHUP")
        if orders.config:
            await self._take_up(await asyncio.to_thread(Config.model_validate_json, orders.config))
            self._version = orders.version
        if orders.edit and (self._editing is None or self._editing.done()):
            self._editing = asyncio.create_task(self._edit(self._version))

    async def _edit(self, version: int) -> None:
        async def edit() -> None:
            outcome = await editing.follow(self._worker)
            if version == 1 and outcome["changed"]:
                text = f"Started with new settings for {outcome['changed']:,} streams and groups"
                await self._worker.annotations.record("reload", text)
            await asyncio.to_thread(self._keeper.edited, version, outcome)

        await loops.attempt(edit())
        await asyncio.sleep(_RETRY_SECONDS)
