"""The one path from labelled samples to streams and groups, whichever protocol brought them."""

import asyncio
import logging
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calibration.online import Intake, Settings, Stream
from service.errors import BadInputError, NotFoundError, TocsinError, TooLargeError
from service.intake import documents
from service.intake.labelled import Faults, Key, Protocol, Samples, Written, arrival
from service.jobs import changes
from service.jobs.selection import Routed, Selection
from service.jobs.worker import Worker
from service.observations import Batch, Sent, stream_name, title
from service.store.commits import Receipt

log = logging.getLogger(__name__)


class _Lasting(changes.Starter):
    """Its streams keep to remote write's limit, but are not taken to have gone when they are idle."""

    def start(self, name: str, now: float) -> tuple[Stream, Settings]:
        stream, settings = super().start(name, now)
        return Stream(replace(stream.profile, remote=False), stream.state, stream.program), settings


async def commit(
    worker: Worker,
    selection: Selection,
    routed: Routed,
    protocol: Protocol,
    receipt: Receipt | None = None,
) -> list[tuple[Mapping[str, Sent], list[Intake | TocsinError]]]:
    """The streams and the groups, with their answers. Raises if any might go through when tried again."""

    def origin(name: str) -> tuple[dict[str, str], Settings | None]:
        return selection.origin(name, protocol.identify(routed.keys[name]), protocol.sender)

    kind = changes.Starter if protocol.sender.periodic else _Lasting
    starting = kind(origin, worker.config.limits, remote=True)
    # Both are queued at once, so that neither waits for the other or fails with it.
    both: list[Mapping[str, Sent]] = [routed.streams, routed.groups]
    parts = list(filter(None, both))
    outcomes = await asyncio.gather(
        *(changes.observe(worker, part, starting, receipt) for part in parts),
        return_exceptions=True,
    )
    answered = []
    for part, outcome in zip(parts, outcomes, strict=True):
        if isinstance(outcome, BaseException):
            raise outcome
        answered.append((part, outcome))
    return answered


async def take(worker: Worker, selection: Selection, written: Written, faults: Faults) -> None:
    """Commit the samples, and count those that reach no stream.

    `faults` has what the parser refused. It gains the others that their sender should hear of, which
    excludes those that the configuration leaves out.
    """
    routed = await selection.routed(written)
    answered = await commit(worker, selection, routed, written.protocol)
    if faults.count:
        worker.counters.dropped("invalid", faults.count)
    for reason, count in routed.dropped.items():
        worker.counters.dropped(reason, count)
    if routed.dropped["invalid"]:
        first = next(i for i, route in enumerate(routed.routes) if route.reason == "invalid")
        cause = _why_invalid(written.protocol, written.keys[first])
        faults.add("A series", cause, routed.dropped["invalid"])
    for sent, answers in answered:
        for name, answer in zip(sent, answers, strict=True):
            if isinstance(answer, TocsinError):
                reason = "too_sparse" if isinstance(answer, TooLargeError) else "stream_limit"
                worker.counters.dropped(reason, count := len(sent[name].values))
                faults.add(title(name), answer, count)
                if not selection.warned:
                    log.warning("Labelled samples are being dropped. %s", answer)
                    selection.warned = True


async def take_batches(
    worker: Worker, selection: Selection, series: Mapping[Key, Batch], receipt: Receipt | None
) -> list[tuple[str, Intake | TocsinError]]:
    """Commit the JSON route's labelled series. Gives each stream's and group's answer, or its refusal."""
    protocol, now = documents.PROTOCOL, time.time()
    samples, whole, refused = Samples(), {}, list[tuple[str, Intake | TocsinError]]()
    routes = await selection.routes(list(series), protocol)
    for (key, batch), route in zip(series.items(), routes, strict=True):
        if route.reason == "invalid":
            refused.append(
                (protocol.identify(key).name, BadInputError(_why_invalid(protocol, key)))
            )
        elif route.reason:
            cause = "The configuration leaves this series out, or its name is one of Tocsin's own."
            refused.append((protocol.identify(key).name, NotFoundError(cause)))
        elif route.group and batch.out_of is not None:
            cause = (
                "A series that joins a group by its labels cannot have out_of. Send the group rows."
            )
            refused.append((route.name, BadInputError(cause)))
        else:
            if route.own:  # as it was sent, with its denominators and without times that it lacked
                whole[route.name] = batch
            times = batch.times.tolist() or [arrival(now, i) for i in range(len(batch.values))]
            samples += [
                (key, value, now if np.isnan(at) else at)
                for value, at in zip(batch.values.tolist(), times, strict=True)
            ]
    routed = (await selection.routed(samples.written(protocol)))._replace(streams=whole)
    answered = await commit(worker, selection, routed, protocol, receipt)
    return refused + [
        each for sent, answers in answered for each in zip(sent, answers, strict=True)
    ]


def _why_invalid(protocol: Protocol, key: object) -> str:
    try:
        stream_name(protocol.identify(key).name)
    except BadInputError as error:
        return str(error)
    return "The name of its group is not valid. Shorten its labels."
