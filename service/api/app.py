"""The application: the middleware that every request passes."""

import contextlib
import gc
import time
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import parse_qs, quote

from fastapi import FastAPI, Request, Response
from starlette.types import Message, Receive, Scope, Send

from service import collector
from service.api import problems, routes
from service.api.access import Access
from service.api.incoming import Budget
from service.config import Config
from service.errors import TocsinError
from service.ingest import warm
from service.intake import remote_write
from service.jobs.keeper import Keeper
from service.jobs.queries.polling import Queries
from service.jobs.reloading import Reloader
from service.jobs.selection import Selection
from service.jobs.worker import Worker
from service.store.elections import Elections


class Application:
    """Checks access, times each request, and hands it to its route.

    The ingest routes are called directly, since routing would cost more than all else that they do.
    """

    def __init__(self, keeper: Keeper, embedded_in: Path | None = None) -> None:
        version, text = keeper.current()
        config = Config.model_validate_json(text)
        self._worker = Worker(config, embedded_in)
        self._queries = Queries(self._worker)
        self._access, self._budget = Access(config), Budget()
        self._reloader = Reloader(keeper, version, self._worker, self._take_up)
        self._shared = {
            "reloader": self._reloader,
            "worker": self._worker,
            "large": self._budget,
            "selection": Selection(config, Elections(self._worker.connection)),
        }
        self._routes = routes.build(self._lifespan)

    async def _take_up(self, config: Config) -> None:
        async with self._worker.starting:  # so that no stream is half started under the old one
            self._worker.follow(config)
            self._access = Access(config)
            self._shared["selection"] = Selection(config, Elections(self._worker.connection))
        await self._queries.follow()

    @contextlib.asynccontextmanager
    async def _lifespan(self, _: FastAPI) -> AsyncIterator[None]:
        warm.watching()
        remote_write.read(b"\0")
        gc.freeze()
        collector.relax()
        async with self._worker.running(), self._queries.running(), self._reloader.running():
            yield

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._routes(scope, receive, send)
        began, raw = time.perf_counter(), scope["raw_path"]
        path = raw.decode() if raw.isascii() else quote(raw, safe="/%")
        scope.update(self._shared, path=path, by_name=dict(scope["headers"]))
        route, status = "other", 500

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            handler = routes.for_ingest(scope)
            refusal = self._access.refusal(scope, bool(handler))
            response = refusal or _not_dry(scope)
            if handler and not response:
                route = handler.__name__
                try:
                    response = await handler(Request(scope, receive))
                except TocsinError as error:
                    response = problems.problem(error.status, str(error))
            if response:
                status = response.status_code
                await response(scope, receive, send)
            else:
                await self._routes(scope, receive, noting)
                route = getattr(scope.get("route"), "name", route)
        finally:
            self._budget.used -= scope.get("budget", 0)
            self._worker.counters.request(route, status, time.perf_counter() - began)


def _not_dry(scope: Scope) -> Response | None:
    """A refusal for a dry run that its route would carry out for real."""
    query = scope["query_string"].decode("latin-1")
    asked = query and "dry_run" in parse_qs(query, keep_blank_values=True)
    if asked and scope["path"].split("/")[4:] != ["calibration"]:
        return problems.problem(422, "Only a calibration can be a dry run. Remove dry_run.")
    return None
