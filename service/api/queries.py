"""The route that shows how each query is faring."""

import time
from typing import Any, Literal

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from calibration.online import rfc3339
from service.api.incoming import TheWorker
from service.api.problems import answer
from service.config import Query
from service.jobs.worker import Worker
from service.store.queries import Code, Problem, Progress, Record

router = APIRouter(tags=["read"])

_SUPERSEDED = Problem(
    "superseded",
    "A service that started later has another expression under this name, and that one is polled. "
    "Give every service the same queries.",
)


class QueryProblem(BaseModel):
    code: Code
    message: str


class QueryStatus(BaseModel):
    name: str
    source: str = Field(description="Its name.")
    expr: str
    out_of: str | None
    across: list[str]
    step_seconds: float
    settings: dict[str, Any] = Field(description="Those with which its streams start.")
    status: Literal["teaching", "ok", "problem"]
    problem: QueryProblem | None
    taught: bool = Field(description="Whether its past has been taught.")
    series: int = Field(description="In the last answer.")
    last_step: str | None = Field(description="The time of the last step that was taken.")
    behind_seconds: float | None = Field(description="How long the next step has been due.")
    skipped_steps: int = Field(description="Steps that the source could not evaluate.")
    answer_seconds: float | None = Field(description="How long the last answer took.")


class Queries(BaseModel):
    queries: list[QueryStatus]


@router.get("/v1/queries", response_model=Queries)
async def list_queries(worker: TheWorker) -> Response:
    """The configured queries, how far each has got, and any problem."""
    return answer({"queries": [each.model_dump() for each in await statuses(worker)]})


async def statuses(worker: Worker) -> list[QueryStatus]:
    found = []
    for query in worker.config.queries:
        progress, _ = await Record(worker.connection, query.name, query.fingerprint).read()
        found.append(_status(query, worker.config.source_of(query).name, progress))
    return found


def _status(query: Query, source: str, progress: Progress) -> QueryStatus:
    if progress.fingerprint not in ("", query.fingerprint):
        progress = Progress(problem=_SUPERSEDED)
    problem, step = progress.problem or progress.past_problem, query.step_seconds
    last = None if progress.step is None else round(progress.step * step, 3)
    said = "Its past cannot be read. " * (progress.problem is None and last is not None)
    behind = None if last is None else max(time.time() - last - step - query.delay_seconds, 0)
    return QueryStatus(
        name=query.name,
        source=source,
        expr=query.expr,
        out_of=query.out_of,
        across=query.across,
        step_seconds=step,
        settings=query.settings[False].model_dump(mode="json", exclude_defaults=True),
        status="problem" if problem else "ok" if progress.taught else "teaching",
        problem=QueryProblem(code=problem.code, message=said + problem.message)
        if problem
        else None,
        taught=progress.taught,
        series=progress.series,
        last_step=None if last is None else rfc3339(last),
        behind_seconds=behind and round(behind, 3),
        skipped_steps=progress.skipped,
        answer_seconds=progress.seconds,
    )
