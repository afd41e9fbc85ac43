"""The application: its routes, and the gate that every request passes."""

import contextlib
import gc
import time
from collections.abc import AsyncIterator
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import HTMLResponse
from pydantic.json_schema import models_json_schema
from starlette.types import Message, Receive, Scope, Send

from service.api import calibrations, ingest, metrics, problems, prometheus, schemas, sinks, streams
from service.api.access import Access
from service.api.incoming import Budget, Parts
from service.config import Config
from service.errors import TocsinError
from service.jobs.worker import Worker
from service.monitor import warm
from service.monitor.transfer import Export
from service.web import page

basics = APIRouter(tags=["operate"])


@basics.get("/healthz")
async def healthz() -> dict[str, str]:
    """Liveness: the worker answers."""
    return {"status": "ok"}


@basics.get("/readyz")
async def readyz(worker: Parts) -> dict[str, str]:
    """Readiness: Redis would take a commit."""
    await worker.totals.check_writable()
    return {"status": "ready"}


@basics.get("/", response_class=HTMLResponse)
async def home() -> Response:
    """The page."""
    return HTMLResponse(page.live(), headers=page.headers())


def routes(lifespan: Any = None) -> FastAPI:
    trouble = {"content": {"application/problem+json": {"schema": schemas.ref(schemas.Problem)}}}
    app = FastAPI(
        title="Tocsin",
        version=version("tocsin"),
        summary="Change detection for numeric streams, at the false-alarm rate that you ask for.",
        lifespan=lifespan,
        redoc_url=None,
        redirect_slashes=False,
        responses={
            "4XX": trouble | {"description": "The request is at fault"},
            503: trouble | {"description": "Try again"},
        },
        generate_unique_id_function=lambda route: route.name,
    )
    for module in (calibrations, ingest, prometheus, streams, sinks, metrics):
        app.include_router(module.router)
    app.include_router(basics)
    for kind in problems.HANDLED:
        app.add_exception_handler(kind, problems.explain)

    document = app.openapi()
    bodies = (
        schemas.CalibrationRequest,
        schemas.Observation,
        schemas.Observations,
        schemas.Record,
        schemas.Problem,
        Export,
    )
    _, found = models_json_schema(
        [(m, "validation") for m in bodies], ref_template="#/components/schemas/{model}"
    )
    document["components"]["schemas"] = found["$defs"] | document["components"]["schemas"]
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{}, {"token": []}]
    return app


class Application:
    """Checks access, times each request, and hands it to its route.

    The ingest routes are called directly, since routing would cost more than all else that they do.
    """

    def __init__(self, config: Config) -> None:
        self._worker, self._access, self._budget = Worker(config), Access(config), Budget()
        self._shared = {
            "worker": self._worker,
            "large": self._budget,
            "selection": prometheus.Selection(config),
        }
        self._routes = routes(self._lifespan)

    @contextlib.asynccontextmanager
    async def _lifespan(self, _: FastAPI) -> AsyncIterator[None]:
        warm.watching()
        # Cached streams hold no cycles, so frequent collections would only pause ingest to walk them.
        gc.freeze()
        gc.set_threshold(50_000, 50, 100)
        async with self._worker.running():
            yield

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._routes(scope, receive, send)
        began, method, raw = time.perf_counter(), scope["method"], scope["raw_path"]
        path = raw.decode() if raw.isascii() else quote(raw, safe="/%")
        scope.update(self._shared, path=path, by_name=dict(scope["headers"]))
        route, status = "other", 500

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            response = self._access.refusal(method, path, scope["by_name"])
            if b"dry_run" in scope["query_string"] and not (
                response or path.endswith("/calibration")
            ):
                response = problems.problem(
                    422, "Only a calibration can be a dry run. Remove dry_run."
                )
            handler = ingest_route(scope) if method == "POST" and not response else None
            if handler:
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
            self._worker.meters.request(route, status, time.perf_counter() - began)


_DIRECT = {"/v1/observations": ingest.observe_many, "/api/v1/write": prometheus.write}


def ingest_route(scope: Scope) -> Any:
    match scope["path"].split("/"):
        case ["", "v1", "streams", stream, "observations"]:
            scope["path_params"] = {"stream": stream}
            return ingest.observe
    return _DIRECT.get(scope["path"])
