"""The routes for groups. But for a member's values, each does what a stream's does."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from calibration import online
from service.api import calibrations, charts, exports, schemas, streams
from service.api.incoming import GroupName, TheWorker
from service.api.paging import USUAL, Cursor, Limit
from service.api.problems import answer

router = APIRouter(prefix="/v1/groups", tags=["groups"])


@router.get("", response_model=schemas.Groups)
async def list_groups(worker: TheWorker, asked: Annotated[streams.Listing, Query()]) -> Response:
    """Groups by name, with those in alarm first."""
    return await streams.listed(worker, asked, groups=True)


@router.get("/{group}", response_model=schemas.StreamStatus)
async def get_group(name: GroupName, worker: TheWorker) -> Response:
    """A group's status, counts, statistics and members."""
    return answer(await streams.with_settings(worker, name))


@router.post(
    "/{group}/calibration",
    response_model=schemas.CalibrationAnswer,
    responses={
        201: {"model": schemas.CalibrationAnswer, "description": "The group's first calibration"}
    },
    openapi_extra=schemas.GROUP_CALIBRATION,
)
async def calibrate_group(
    request: Request,
    name: GroupName,
    worker: TheWorker,
    options: Annotated[calibrations.Options, Query()],
) -> Response:
    """Fit a detector to in-control rows. The sample's members replace any that the group had."""
    return await calibrations.calibrate(request, name, worker, options)


@router.get("/{group}/calibration", response_model=schemas.CalibrationAnswer)
async def get_group_calibration(name: GroupName, worker: TheWorker) -> Response:
    """The calibration in force."""
    return await calibrations.get_calibration(name, worker)


@router.get("/{group}/history", response_model=schemas.Plot)
async def get_group_history(
    name: GroupName,
    worker: TheWorker,
    member: Annotated[
        list[str] | None, Query(description="Members to plot too.", max_length=12)
    ] = None,
    alarm: charts.Around = None,
) -> Response:
    """Recent rows: how near each came to an alarm, as a share of the threshold."""
    return answer(await charts.plotted(worker, name, member or [], alarm))


@router.get("/{group}/alarms", response_model=schemas.Alarms)
async def list_group_alarms(
    name: GroupName,
    worker: TheWorker,
    limit: Limit = USUAL,
    cursor: Cursor = "",
    order: streams.Order = "oldest",
) -> Response:
    """A group's alarms."""
    return await streams.list_stream_alarms(name, worker, limit, cursor, order)


@router.post("/{group}/reset", response_model=schemas.StreamStatus)
async def reset_group(name: GroupName, worker: TheWorker) -> Response:
    """Set the statistics to zero, and close any open alarm."""
    return await streams.reset_stream(name, worker)


@router.delete("/{group}", status_code=204)
async def delete_group(
    name: GroupName, worker: TheWorker, by: schemas.By = None, comment: schemas.Comment = None
) -> Response:
    """Remove a group, with its history and alarms."""
    return await streams.delete_stream(name, worker, by, comment)


@router.get("/{group}/export", response_model=online.Export)
async def export_group(name: GroupName, worker: TheWorker) -> Response:
    """The group as it stands at one moment."""
    return await exports.export_stream(name, worker)


@router.post(
    "/{group}/import",
    status_code=201,
    response_model=schemas.StreamStatus,
    openapi_extra=schemas.body({"application/json": (schemas.ref(online.Export), {})}),
)
async def import_group(request: Request, name: GroupName, worker: TheWorker) -> Response:
    """Create a group from an export."""
    return await exports.import_stream(request, name, worker)
