"""Answers as JSON, and errors as RFC 9457 problem documents."""

from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from starlette.exceptions import HTTPException

from calibration import CalibrationError
from service.errors import TocsinError

RETRY = {"retry-after": "1"}


def answer(content: Any, status: int = 200) -> Response:
    return Response(to_json(content, inf_nan_mode="null"), status, media_type="application/json")


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    body["detail"] = detail.encode(errors="replace").decode()
    headers = RETRY if status == 503 else headers
    return Response(to_json(body), status, headers, "application/problem+json")


async def explain(request: Request, error: Exception) -> Response:
    if isinstance(error, TocsinError):
        return problem(error.status, str(error))
    if isinstance(error, CalibrationError):
        return problem(422, str(error))
    if isinstance(error, RequestValidationError):
        faults = (
            f"{str(fault['loc'][-1])[:60]}: "
            + (
                "unknown parameter; check its spelling"
                if fault["type"] == "extra_forbidden"
                else fault["msg"]
            )
            for fault in error.errors()[:5]
        )
        return problem(422, "; ".join(faults))
    if isinstance(error, HTTPException):
        detail = f"There is no route for {request.method} at this path. /docs lists the routes."
        detail += (
            " Write a slash in a stream's name as %2F."
            if "/v1/streams/" in request.scope["path"]
            else ""
        )
        return problem(error.status_code, detail, dict(error.headers or {}))
    return problem(500, "Tocsin failed on this request. Its log has the cause; please report it.")


HANDLED = (TocsinError, CalibrationError, RequestValidationError, HTTPException, Exception)
