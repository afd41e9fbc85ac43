"""All the routes together, and the OpenAPI document that describes them."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.routing import APIRoute
from pydantic.json_schema import models_json_schema
from starlette.types import Scope

from calibration.online import Export
from service.api import (
    annotations,
    backfill,
    calibrations,
    configuration,
    edits,
    exports,
    fleet,
    groups,
    health,
    influx,
    ingest,
    maintenance,
    metrics,
    opentelemetry,
    problems,
    prometheus,
    queries,
    schemas,
    sinks,
    streams,
    verdicts,
)
from service.web import reference

# The routes that an ingest token opens. The middleware calls them directly, with the request alone.
_INGEST = (ingest, prometheus, opentelemetry, influx)
_DIRECT = [r for each in _INGEST for r in each.router.routes if isinstance(r, APIRoute)]
_FIXED = {(m, r.path): r.endpoint for r in _DIRECT if "{" not in r.path for m in r.methods or ()}
_NAMED = [route for route in _DIRECT if "{" in route.path]
# The routes read these themselves, so FastAPI does not know of them.
_BODIES = (
    schemas.CalibrationRequest,
    schemas.Observation,
    schemas.Observations,
    schemas.GroupCalibrationRequest,
    schemas.Row,
    schemas.Rows,
    maintenance.WindowRequest,
    annotations.AnnotationRequest,
    verdicts.VerdictRequest,
    edits.EditRequest,
    backfill.PlanRequest,
    schemas.Record,
    schemas.Problem,
    Export,
)


class _Described(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        _, found = models_json_schema(
            [(m, "validation") for m in _BODIES], ref_template="#/components/schemas/{model}"
        )
        components = document["components"] | {
            "schemas": found["$defs"] | document["components"]["schemas"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        }
        return document | {"components": components, "security": [{}, {"token": []}]}


def for_ingest(scope: Scope) -> Callable[[Request], Awaitable[Response]] | None:
    """The ingest route that a request is for, if any. The scope is given its path's parameters."""
    if found := _FIXED.get((scope["method"], scope["path"])):
        return found
    for route in _NAMED:
        if scope["method"] in (route.methods or ()) and (
            named := route.path_regex.match(scope["path"])
        ):
            scope["path_params"] = named.groupdict()
            return route.endpoint
    return None


def build(lifespan: Any = None) -> FastAPI:
    trouble = {"content": {"application/problem+json": {"schema": schemas.ref(schemas.Problem)}}}
    app = _Described(
        title="Tocsin",
        version=version("tocsin"),
        summary="Change detection for numeric streams, at the false-alarm rate that you ask for.",
        lifespan=lifespan,
        openapi_url=None,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses={
            "4XX": trouble | {"description": "The request is at fault"},
            503: trouble | {"description": "Try again"},
        },
        generate_unique_id_function=lambda route: route.name,
    )
    for module in (
        calibrations,
        exports,
        *_INGEST,
        streams,
        groups,
        edits,
        verdicts,
        maintenance,
        annotations,
        fleet,
        backfill,
        queries,
        sinks,
        configuration,
        metrics,
        health,
    ):
        app.include_router(module.router)
    for kind in problems.HANDLED:
        app.add_exception_handler(kind, problems.explain)

    document = cache(app.openapi)
    page = cache(lambda: reference.render(document()))

    # Few services are ever asked for these, so they are made then, away from the event loop.
    async def openapi(_: Request) -> JSONResponse:
        return JSONResponse(await asyncio.to_thread(document))

    app.add_route("/openapi.json", openapi, include_in_schema=False)

    @app.api_route("/docs", methods=["GET", "HEAD"], include_in_schema=False)
    async def docs() -> HTMLResponse:
        return HTMLResponse(await asyncio.to_thread(page), headers=reference.HEADERS)

    return app
