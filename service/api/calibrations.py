"""The routes that calibrate a stream, and show its calibration."""

import contextlib
import time
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, ValidationError

from calibration import online
from calibration.online import Json, Settings, Step, Stream
from calibration.terms.report import Report
from calibration.terms.spec import explain
from service.api import incoming, schemas
from service.api.incoming import Name, TheWorker
from service.api.problems import answer
from service.errors import BadInputError, NotFoundError
from service.intake import frames, limits, samples, skips, table
from service.jobs import changes
from service.observations import is_group, title

router = APIRouter(prefix="/v1/streams/{stream}", tags=["calibrate"])


class Options(table.Options):
    dry_run: bool = Field(False, description="Store nothing.")
    keep: bool = Field(False, description="Keep the stream's settings, but for those given.")
    spec: str | None = Field(None, description="CSV: the other fields of the JSON body, as JSON.")
    by: schemas.By = None
    comment: schemas.Comment = None


def _fit(
    body: bytes, options: Options, kept: Json, group: bool
) -> tuple[online.Calibrated, schemas.Signed]:
    """Read and fit a request. This runs in the fitting process, parsing included."""
    given = samples.spec(options.spec.encode(errors="replace"), "spec") if options.spec else {}
    if group:
        frame, labels, fields = frames.sample(body, options)
        settings, signed = _parted(kept | given | fields, options)
        return online.calibrate_group(frame, labels, online.for_group(settings)), signed
    sample, fields = samples.read(body, options)
    settings, signed = _parted(kept | given | fields, options)
    return online.calibrate(*sample, settings), signed


def _parted(fields: Json, options: Options) -> tuple[Settings, schemas.Signed]:
    """The settings among a request's fields, and who sent it and why."""
    said = {name: fields.pop(name, getattr(options, name)) for name in schemas.Signed.model_fields}
    try:
        signed = schemas.Signed.model_validate(said)
    except ValidationError as error:
        raise BadInputError(explain(error)) from None
    return online.parse_settings(fields), signed


def _described(name: str, version: int | None, report: Report, chosen: Settings) -> Json:
    shown = chosen.model_dump(mode="json", exclude_defaults=True, exclude={"targets", "pool"})
    skipped = report.sample.skipped
    warning = skips.warning(skipped, report.sample.size + sum(skipped.values()))
    head = ({"warning": warning} if warning else {}) | {"stream": title(name), "version": version}
    head |= {"group": title(name)} if is_group(name) else {}
    return head | report.model_dump(mode="json") | {"settings": shown}


@router.post(
    "/calibration",
    response_model=schemas.CalibrationAnswer,
    responses={
        201: {"model": schemas.CalibrationAnswer, "description": "The stream's first calibration"}
    },
    openapi_extra=schemas.CALIBRATION,
)
async def calibrate(
    request: Request, name: Name, worker: TheWorker, options: Annotated[Options, Query()]
) -> Response:
    """Fit a detector to in-control values, and put it in force between two observations."""
    body = await incoming.body(request, limits.CALIBRATION_BYTES)
    kept: Json = {}
    if options.keep:
        with contextlib.suppress(NotFoundError):
            settings = await worker.reader.settings(name)
            kept = settings.model_dump(mode="json", exclude_defaults=True, exclude={"pool"})
    new, signed = await worker.calibrations.run(_fit, body, options, kept, is_group(name))
    if options.dry_run:
        return answer(_described(name, None, new.calibration.report, new.settings))

    def change(stream: Stream | None, _: object) -> Step:
        now = time.time()
        return online.recalibrate(
            stream or online.start(name, changes.new_epoch(), {}, new.settings, now), new, now
        )

    version = (await changes.create_or_change(worker, name, change)).version
    text = f"Calibrated {title(name)} as version {version}"
    await worker.annotations.record("calibration", text, [name], signed.by, signed.comment)
    return answer(
        _described(name, version, new.calibration.report, new.settings),
        201 if version == 1 else 200,
    )


@router.get("/calibration", response_model=schemas.CalibrationAnswer)
async def get_calibration(name: Name, worker: TheWorker) -> Response:
    """The calibration in force."""
    stored = await worker.reader.whole(name)
    profile = stored.stream.profile
    if stored.model.calibration is None:
        raise NotFoundError(
            f"{title(name)!r} is still learning. It calibrates at {profile.refits.due:,} observations."
        )
    return answer(
        _described(name, profile.version, stored.model.calibration.report, stored.settings)
    )
