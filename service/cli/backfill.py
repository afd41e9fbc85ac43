"""`tocsin backfill`: teaching a running service what a Prometheus remembers."""

import json
import os
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import click
import httpx
import numpy as np

from calibration import CalibrationError, online
from calibration.online import Json, Settings
from service.cli import work
from service.cli.source import Prometheus, client, is_selector
from service.cli.work import Progress
from service.errors import BadInputError, SetupError, TocsinError
from service.intake import limits, remote_write
from service.intake.answers import PartialError
from service.intake.remote_write import Series
from service.lifecycle.presence import Lifetimes
from service.observations import Batch, aligned, group_key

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
        headers = {"authorization": f"Bearer {self.token}"} if self.token else {}
        content, deadline = json.dumps(body), time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                response = client(os.getpid()).post(
                    f"{self.url}{path}", content=content, params=query, headers=headers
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
    since: str,
    until: str | None,
    to: str,
    label: tuple[str, ...],
    header: tuple[str, ...],
) -> None:
    if not is_selector(query):
        raise BadInputError(
            '--query must only select series, like up{job="node"}, as remote write sends them.'
        )
    if not all("=" in each for each in label):
        raise BadInputError("--label must be like name=value.")
    os.nice(_NICENESS)
    source = Prometheus.asked(prometheus, since, until, header)
    service = _Service(to.rstrip("/"), os.environ.get("TOCSIN_TOKEN", "").strip())
    found, (added, doubt) = source.series(query), source.external_labels()
    added |= dict(each.split("=", 1) for each in label)
    if doubt:
        click.echo(f"Warning: {doubt}", err=True)
    sent = [remote_write.named(added | each.labels) for each in found]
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
            [(names[i], found[i]) for i in target["series"]],
        )
        for target in targets
    ]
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
        f"{len(found):,} series make {made}: "
        + ", ".join(f"{n:,} {what}" for what, n in counts.items())
        + "."
    )
    sys.exit(failed)


def _read_and_teach(
    source: Prometheus,
    service: _Service,
    lifetimes: Lifetimes,
    target: Json,
    series: list[tuple[str, Series]],
    progress: Progress,
) -> tuple[str, float | None]:
    """What became of one stream or group, and when its past begins.

    A server that cannot be reached stops the whole run.
    """
    if target["known_since"] is not None and target["known_since"] <= source.start:
        return KNOWN, source.start
    batches: dict[str, Batch] = {}
    for done, (member, each) in enumerate(series, 1):
        try:
            batch = source.raw(each)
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
    shared = settings.shared_by(target["sharing"]) if "sharing" in target else settings
    if max((len(batch.values) for batch in batches.values()), default=0) <= settings.longest_warmup:
        return SHORT
    times = max((batch.times for batch in batches.values()), key=lambda each: each[-1])
    if known is None and source.end - times[-1] > lifetimes.idle_after(np.ptp(times) / len(times)):
        return GONE
    try:
        grouped = target["kind"] == "group"
        # Members that have gone would only give up their places, after making every row wider.
        left = times[-1] - lifetimes.idle_after(np.ptp(times) / len(times))
        batches = {member: own for member, own in batches.items() if own.times[-1] >= left}
        key, sent = (
            group_key(name) if grouped else name,
            aligned(batches, limits.FILE_PLACES) if grouped else batches[name],
        )
        past = online.learn_past(key, target["labels"], sent, shared, time.time()) | {
            "settings": target["settings"]
        }
        return (
            TAUGHT
            if service.post("/v1/backfill", past, name=name, kind=target["kind"])["taught"]
            else KNOWN
        )
    except SetupError:
        raise
    except (TocsinError, CalibrationError) as error:
        return str(error)
