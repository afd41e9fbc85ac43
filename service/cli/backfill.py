"""`tocsin backfill`: teaching a running service what a Prometheus remembers."""

import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import click
import httpx
import numpy as np

from calibration import CalibrationError, online
from calibration.online import Json, Settings
from service.cli import work
from service.cli.source import USUAL_STEP, Prometheus, client, duration, is_selector
from service.cli.work import Progress
from service.errors import BadInputError, SetupError, TocsinError
from service.intake import limits, remote_write
from service.intake.answers import PartialError
from service.intake.results import Result
from service.lifecycle.presence import Lifetimes
from service.observations import Batch, Frame, aligned, group_key, is_group, title

TAUGHT, KNOWN, SHORT = "taught", "knew as much already", "had too little past"
GONE = "had gone"
# A service that says 503 is given this long to come back.
_PATIENCE_SECONDS = 60
# It often runs beside the service, which must go on answering.
_NICENESS = 15


@dataclass(frozen=True)
class _Service:
    url: str
    token: str = field(repr=False)

    def post(self, path: str, body: Json, **query: str) -> Any:
        return self.request("POST", path, json.dumps(body), query)

    def request(self, method: str, path: str, content: str | None, query: dict[str, str]) -> Any:
        headers = {"authorization": f"Bearer {self.token}"} if self.token else {}
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                response = client(os.getpid()).request(
                    method, f"{self.url}{path}", content=content, params=query, headers=headers
                )
                answer = response.json()
            except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
                raise SetupError(
                    f"Tocsin at {self.url.rpartition('@')[2]} did not answer ({type(error).__name__}). "
                    "Check --to, and run this again: what is done is kept."
                ) from None
            if response.is_success:
                return answer
            if response.status_code != 503 or time.monotonic() > deadline:
                kind = BadInputError if response.status_code in (413, 422) else SetupError
                raise kind(
                    f"Tocsin answered {response.status_code}: {answer.get('detail', answer)}"
                )
            time.sleep(1)


def run(
    prometheus: str,
    query: str,
    since: str | None,
    until: str | None,
    to: str,
    label: tuple[str, ...],
    header: tuple[str, ...],
    step: str | None,
    name: str | None,
) -> None:
    if not all("=" in each for each in label):
        raise BadInputError("--label must be like name=value.")
    os.nice(_NICENESS)
    source = Prometheus.asked(prometheus, since, until, header)
    service = _Service(to.rstrip("/"), os.environ.get("TOCSIN_TOKEN", "").strip())
    read: list[Callable[[], Batch]]
    if is_selector(query) and not step:
        found = source.series(query)
        read = [partial(source.raw, each) for each in found]
    elif configured := _configured(service, query, name):
        _teach_query(source, service, configured)
        return
    else:
        with work.progress("Reading") as progress:
            answer = source.evaluated(query, duration(step or USUAL_STEP, "--step"), progress)
        if not answer:
            raise BadInputError(f"{query[:200]!r} gives no samples. Check --query and --since.")
        found = [remote_write.named(each.labels) for each in answer]
        read = [partial(Batch, each.values, each.times) for each in answer]
    added, doubt = source.external_labels()
    added |= dict(each.split("=", 1) for each in label)
    renamed = {"__name__": name} if name else {}
    if doubt:
        click.echo(f"Warning: {doubt}", err=True)
    sent = [remote_write.named(added | each.labels | renamed) for each in found]
    if not all(each.name for each in sent):
        raise BadInputError(
            "The query's series has no name and no labels. Give it one with --name."
        )
    plan = service.post("/v1/backfill/plan", {"series": [each.labels for each in sent]})
    targets, lifetimes = plan["targets"], Lifetimes(idle=plan["idle_seconds"])
    if not targets:
        raise BadInputError(
            f"The service watches none of the {len(found):,} series. Check its patterns."
        )
    names = [remote_write.without(each, plan.get("replica_label")).name for each in sent]
    tasks = [
        partial(
            _read_and_teach,
            source,
            service,
            lifetimes,
            target,
            [(names[i], read[i]) for i in target["series"]],
        )
        for target in targets
    ]
    _report(source, len(found), targets, tasks)


def _configured(service: _Service, query: str, name: str | None) -> Json | None:
    """The service's own query that has this expression, if it has one."""
    listed = service.request("GET", "/v1/queries", None, {})["queries"]
    same = (each for each in listed if each["expr"].split() == query.split())
    return next((each for each in same if name in (None, each["name"])), None)


def _teach_query(source: Prometheus, service: _Service, query: Json) -> None:
    step, settings = query["step_seconds"], query["settings"]
    found = source.watched(query["name"], query["expr"], query["out_of"], query["across"], step)
    idle = service.post("/v1/backfill/plan", {"series": []})["idle_seconds"]
    left = source.end - Lifetimes(idle=idle).idle_after(step)
    targets = [
        {"name": title(key), "kind": "group" if is_group(key) else "stream"}
        | {"labels": each.labels, "settings": settings}
        | {"sharing": len(found) if settings.get("pool") else 1}
        for key, each in found.items()
    ]
    tasks = [
        partial(_teach_result, service, target, each, left)
        for target, each in zip(targets, found.values(), strict=True)
    ]
    sent = [each.sent for each in found.values()]
    _report(source, sum(len(s.names) if isinstance(s, Frame) else 1 for s in sent), targets, tasks)


def _teach_result(
    service: _Service, target: Json, result: Result, left: float, _: Progress
) -> tuple[str, float | None]:
    sent = result.sent
    if len(sent.values) <= Settings.model_validate(target["settings"]).longest_warmup:
        return SHORT, None
    outcome = GONE if result.last < left else _hand_over(service, target, lambda: sent)
    return outcome, float(sent.times[0])


def _report(
    source: Prometheus,
    series: int,
    targets: Sequence[Json],
    tasks: Sequence[Callable[[Progress], tuple[str, float | None]]],
) -> None:
    """Run each target's task, say what became of them, and exit."""
    counts, failed, firsts = Counter[str](), False, list[float]()
    for target, (outcome, first) in zip(targets, work.in_order(tasks, "Teaching"), strict=True):
        firsts += [] if first is None else [first]
        if outcome in (TAUGHT, KNOWN, SHORT, GONE):
            counts[outcome] += 1
        else:
            failed, counts["failed"] = True, counts["failed"] + 1
            click.echo(f"Error: {target['name']}: {outcome}", err=True)
    source.warn_if_short(firsts)
    kinds = Counter(target["kind"] for target in targets)
    made = " and ".join(f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in kinds.items())
    click.echo(
        f"{series:,} series make {made}: "
        + ", ".join(f"{n:,} {what}" for what, n in counts.items())
        + "."
    )
    sys.exit(failed)


def _read_and_teach(
    source: Prometheus,
    service: _Service,
    lifetimes: Lifetimes,
    target: Json,
    series: list[tuple[str, Callable[[], Batch]]],
    progress: Progress,
) -> tuple[str, float | None]:
    """What became of one stream or group, and when its past begins.

    A server that cannot be reached stops the whole run.
    """
    if target["known_since"] is not None and target["known_since"] <= source.start:
        return KNOWN, source.start
    batches: dict[str, Batch] = {}
    for done, (member, read) in enumerate(series, 1):
        try:
            batch = read()
        except PartialError as error:
            return str(error), None
        # Of the replicas of one series, the fullest is taken.
        if len(batch.values) > (len(batches[member].values) if member in batches else 0):
            batches[member] = batch
        progress(done / len(series) / 2)
    first = min((float(batch.times[0]) for batch in batches.values()), default=None)
    return _teach(source, service, lifetimes, target, batches), first


def _teach(
    source: Prometheus,
    service: _Service,
    lifetimes: Lifetimes,
    target: Json,
    batches: dict[str, Batch],
) -> str:
    name, known = target["name"], target["known_since"]
    if known is not None and all(known <= batch.times[0] for batch in batches.values()):
        return KNOWN
    settings = Settings.model_validate(target["settings"])
    if max((len(batch.values) for batch in batches.values()), default=0) <= settings.longest_warmup:
        return SHORT
    times = max((batch.times for batch in batches.values()), key=lambda each: each[-1])
    if known is None and source.end - times[-1] > lifetimes.idle_after(np.ptp(times) / len(times)):
        return GONE
    if target["kind"] == "stream":
        return _hand_over(service, target, lambda: batches[name])
    # Members that have gone would only give up their places, after making every row wider.
    left = times[-1] - lifetimes.idle_after(np.ptp(times) / len(times))
    staying = {member: own for member, own in batches.items() if own.times[-1] >= left}
    return _hand_over(service, target, lambda: aligned(staying, limits.FILE_PLACES))


def _hand_over(service: _Service, target: Json, sent: Callable[[], Batch | Frame]) -> str:
    """Learn a past, and give it to the service."""
    name, settings = target["name"], Settings.model_validate(target["settings"])
    shared = settings.shared_by(target["sharing"]) if "sharing" in target else settings
    key = group_key(name) if target["kind"] == "group" else name
    try:
        past = online.learn_past(key, target["labels"], sent(), shared, time.time())
        past["settings"] = target["settings"]
        return (
            TAUGHT
            if service.post("/v1/backfill", past, name=name, kind=target["kind"])["taught"]
            else KNOWN
        )
    except SetupError:
        raise
    except (TocsinError, CalibrationError) as error:
        return str(error)
