"""The routes that reload the configuration, and say what a reload would change."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel, Field

from calibration.online import Json, rfc3339
from service.api import incoming, schemas
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.errors import BadInputError
from service.jobs import editing
from service.jobs.keeper import Proposal, Standing
from service.jobs.reloading import Reloader
from service.observations import title

router = APIRouter(prefix="/-", tags=["operate"])

_LARGEST_FILE = 8 << 20
_TOML = {"text/plain": {"schema": {"type": "string"}}}


async def _reloader(request: Request) -> Reloader:
    reloader: Reloader = request.scope["reloader"]
    return reloader


TheReloader = Annotated[Reloader, Depends(_reloader)]


class KeptSetting(BaseModel):
    reason: str
    count: int
    names: list[str] = Field(description="Up to 20 of them.")


class EditedStreams(BaseModel):
    changed: int = Field(description="Streams and groups with new settings.")
    names: list[str] = Field(description="Up to 20 of them.")
    kept: list[KeptSetting] = Field(description="Those that cannot follow the file in everything.")


class Reload(BaseModel):
    changes: list[str] = Field(description="A secret is named, but never shown.")
    needs_restart: list[str] = Field(description="Keys that keep their old values until then.")
    streams: EditedStreams | None = Field(description="Null while they are still being edited.")


class Configuration(BaseModel):
    loaded_at: str
    problem: str | None = Field(description="Why the last reload was refused.")
    needs_restart: list[str]
    streams: EditedStreams | None = Field(description="Null while they are still being edited.")


def described(standing: Standing) -> Json:
    return {
        "loaded_at": rfc3339(standing.loaded_at),
        "problem": standing.problem,
        "needs_restart": standing.needs_restart,
        "streams": _titled(standing.streams),
    }


def _titled(streams: Json | None) -> Json | None:
    def named(part: Json) -> Json:
        return part | {"names": list(map(title, part["names"]))}

    return streams and named(streams) | {"kept": list(map(named, streams["kept"]))}


def _shown(proposal: Proposal, streams: Json | None) -> Json:
    _, changes, needs_restart = proposal
    return {"changes": changes, "needs_restart": needs_restart, "streams": _titled(streams)}


@router.post("/reload", response_model=Reload)
async def reload(
    worker: TheWorker, reloader: TheReloader, by: schemas.By = None, comment: schemas.Comment = None
) -> Response:
    """Read the configuration file again, as SIGHUP does. A bad one gets 422, and changes nothing."""
    version, proposal = await reloader.reload(by, comment)
    streams = await reloader.outcome(version)
    if streams and streams["changed"] == len(streams["names"]):
        await editing.in_force(worker, streams["names"])
    return answer(_shown(proposal, streams))


@router.post(
    "/diff",
    response_model=Reload,
    openapi_extra={"requestBody": {"required": True, "content": _TOML}},
)
async def diff(request: Request, reloader: TheReloader) -> Response:
    """What a reload would change, if the file held this text. Nothing is changed."""
    try:
        text = (await incoming.raw_body(request, _LARGEST_FILE)).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise BadInputError("The file is not in UTF-8.") from None
    return answer(_shown(*await reloader.consider(text)))
