"""The routes for liveness and readiness, and the page."""

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from service.api.incoming import TheWorker
from service.web import page

router = APIRouter(tags=["operate"])


@router.get("/healthz")
async def healthz() -> dict[str, str]:
    """Liveness: the worker answers."""
    return {"status": "ok"}


@router.get("/readyz")
async def readyz(worker: TheWorker) -> dict[str, str]:
    """Readiness: Redis would take a commit."""
    await worker.check_ready()
    return {"status": "ready"}


@router.get("/", response_class=HTMLResponse)
async def home() -> Response:
    """The page."""
    return HTMLResponse(page.live(), headers=page.headers())
