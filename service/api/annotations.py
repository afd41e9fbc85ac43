"""The routes for annotations, and their other ways out: a stream's history, and a metric."""

import contextlib
import heapq
import math
import time
from itertools import chain, islice
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from prometheus_client.core import GaugeMetricFamily
from pydantic import BaseModel, Field

from calibration.online import Json, Profile
from service.api import incoming, paging, schemas
from service.api.incoming import TheWorker
from service.api.paging import USUAL, Cursor, Limit
from service.api.problems import answer
from service.errors import BadInputError, NotFoundError
from service.intake import documents
from service.jobs import changes, loops
from service.jobs.worker import Worker
from service.lifecycle.annotations import Annotation, Kind
from service.observations import group_key, title

router = APIRouter(prefix="/v1/annotations", tags=["manage"])

# Every worker holds every annotation.
_LONGEST_BODY = 16 * 1024
_MOST_PLOTTED = 500
# In the metric: the latest of each list, the streams that one may name, and a label's characters.
_MOST_EXPORTED, _MOST_NAMED, _LONGEST_LABEL = 20, 5, 200


class AnnotationRequest(schemas.Choice, schemas.Signed):
    text: str = Field(max_length=1000, pattern=r"\S")
    timestamp: schemas.Timestamp | None = Field(
        None, description="By the observations' times; now by default."
    )


class Annotations(BaseModel):
    annotations: list[schemas.AnnotationShape]
    next: str | None


class Listing(BaseModel):
    limit: Limit = USUAL
    cursor: Cursor = ""
    order: Literal["oldest", "newest"] = Field("newest", description="Which come first.")
    stream: str = Field("", description="Just those about this stream or group.", max_length=4000)
    kind: Kind | None = None
    start: str = Field("", description="RFC 3339, or Unix seconds.", max_length=100)
    end: str = Field("", max_length=100)


_EXAMPLE = {"text": "deploy 4f2a", "streams": ["shop.*"], "by": "ci"}


@router.post(
    "",
    status_code=201,
    response_model=schemas.AnnotationShape,
    openapi_extra=schemas.body(
        {"application/json": (schemas.ref(AnnotationRequest), {"a deploy": _EXAMPLE})}
    ),
)
async def add_annotation(request: Request, worker: TheWorker) -> Response:
    """Note a deploy or the like, for the matching streams and groups, or for all."""
    asked = await incoming.document(request, AnnotationRequest, _LONGEST_BODY)
    now = round(time.time(), 6)
    when = now if asked.timestamp is None else _seconds(asked.timestamp, "timestamp")
    about = tuple(asked.streams), asked.labels, asked.selector
    note = Annotation(
        changes.new_epoch(), "note", asked.text, when, now, *about, asked.by, asked.comment
    )
    await worker.annotations.add(note)
    await loops.known_to_all()
    return answer(note.described(), 201)


@router.get("", response_model=Annotations)
async def list_annotations(worker: TheWorker, asked: Annotated[Listing, Query()]) -> Response:
    """Notes, and the service's record of who did what, by their timestamps."""
    start = _seconds(asked.start, "start") if asked.start else -math.inf
    end = _seconds(asked.end, "end") if asked.end else math.inf
    await worker.annotations.refresh()
    if asked.stream:
        labels = await _labels(worker, asked.stream)
        found = worker.annotations.index.of(asked.stream, labels, start, end)
    else:
        everything = chain(*worker.annotations.lists.values())
        found = [each for each in everything if start <= each.timestamp <= end]
    newest, after = asked.order == "newest", _position(asked.cursor)
    wanted = (
        each
        for each in found
        if asked.kind in (None, each.kind)
        and (not after or (each.position < after if newest else each.position > after))
    )
    first = heapq.nlargest if newest else heapq.nsmallest
    page = first(asked.limit + 1, wanted, key=lambda each: each.position)
    last = page[-2] if len(page) > asked.limit else None
    return answer(
        {
            "annotations": [each.described() for each in page[: asked.limit]],
            "next": paging.encode(f"{last.timestamp!r} {last.id}" if last else None),
        }
    )


def _seconds(stamp: schemas.Timestamp, name: str) -> float:
    times = documents.series([0], [stamp], name).times
    if not len(times) or not math.isfinite(times[0]):
        raise BadInputError(f"{name} must be RFC 3339 text, or Unix seconds.")
    return round(float(times[0]), 6)


def _position(cursor: str) -> tuple[float, str] | None:
    if not cursor:
        return None
    try:
        timestamp, identity = paging.decode(cursor).split(" ")
        return float(timestamp), identity
    except ValueError:
        raise paging.invalid() from None


async def _labels(worker: Worker, name: str) -> dict[str, str]:
    """Those of a stream or a group, or none once it is deleted."""
    for key in (name, group_key(name)):
        with contextlib.suppress(NotFoundError):
            return (await worker.reader.summary(key)).stream.profile.labels
    return {}


def plotted(worker: Worker, profile: Profile) -> list[Json]:
    """The latest of a stream's, oldest first."""
    found = worker.annotations.index.of(title(profile.name), profile.labels, -math.inf, math.inf)
    return [each.described() for each in found[-_MOST_PLOTTED:]]


def metric(worker: Worker) -> GaugeMetricFamily:
    """The latest, for Grafana. `subject` is each stream that one names, if it names only a few."""
    family = GaugeMetricFamily(
        "tocsin_annotation_timestamp_seconds",
        "The time of a recent annotation.",
        labels=["id", "kind", "text", "by", "about", "subject"],
    )
    for kept in worker.annotations.lists.values():
        for each in islice(reversed(kept), _MOST_EXPORTED):
            labels = (f"{name}={value}" for name, value in each.labels.items())
            about = " ".join([*each.streams, *labels, each.selector]).strip() or "everything"
            said = [text[:_LONGEST_LABEL] for text in (each.text, each.by or "", about)]
            for name in sorted(each.names) if 0 < len(each.names) <= _MOST_NAMED else [""]:
                family.add_metric([each.id, each.kind, *said, name], each.timestamp)
    return family
