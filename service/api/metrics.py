"""/metrics, read from Redis at each scrape: right with any number of workers, and with no leftovers."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from fastapi import APIRouter, Response
from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from calibration import online
from service.api import annotations, queries
from service.api.configuration import TheReloader
from service.api.incoming import TheWorker
from service.errors import UnavailableError
from service.jobs import loops
from service.jobs.counters import BUCKETS
from service.jobs.keeper import Standing
from service.jobs.worker import Worker
from service.observations import title
from service.pacing import paced
from service.store.breaker import Breaker
from service.store.commits import SKIP_REASONS
from service.store.outbox import discarded_field
from service.store.reader import Summary

router = APIRouter(tags=["operate"])

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_DROP_REASONS = (
    "not_selected",
    "own_metric",
    "stream_limit",
    "too_sparse",
    "invalid",
    "other_replica",
    "text",
)
_SAMPLES_AT_ONCE = 50
_PER_STREAM = {
    "alarm_active": "1 while the stream has an open alarm.",
    "last_alarm_timestamp_seconds": "When the stream last raised an alarm.",
    "value": "The stream's latest observation.",
    "baseline": "What the latest observation was expected to be.",
    "promised_alarm_rate": "False alarms for each observation, at most.",
    "observed_alarm_rate": "Alarms, true or false, for each observation.",
    "alarms_total": "Alarms raised.",
    "observations_total": "Observations accepted.",
    "problem": "1 while the stream is not watched as was asked.",
    "band_low": "The lowest ordinary value, at the latest observation.",
    "band_high": "The highest ordinary value, at the latest observation.",
}
_COVERAGE = {
    "watched": "Members that report and are fitted.",
    "expected": "Members that report, or ought to.",
}
_PER_QUERY = {
    "taught": ("taught", "1 once a query's past has been taught."),
    "series": ("series", "Series in a query's last answer."),
    "behind_seconds": ("behind_seconds", "How long a query's next step has been due."),
    "answer_seconds": ("answer_seconds", "How long a query's last answer took."),
    "skipped_steps_total": ("skipped_steps", "Steps that a query's source could not evaluate."),
}
_SUSPECTS = 5


@dataclass(frozen=True)
class _Fixed(Collector):
    family: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.family]


def _family(
    name: str, text: str, labels: list[str], rows: Iterable[tuple[list[str], float]] = ()
) -> GaugeMetricFamily | CounterMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"tocsin_{name}", text, labels=labels)
    for values, number in rows:
        family.add_metric(values, number)
    return family


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(worker: TheWorker, reloader: TheReloader) -> Response:
    """Metrics for Prometheus. Per-stream series are capped, and streams in alarm come first."""
    await loops.attempt(worker.counters.flush())
    try:
        names, _ = await worker.reader.names(worker.config.limits.metrics_streams)
        summaries = await worker.reader.summaries(names)
        names, _ = await worker.reader.names(worker.config.limits.metrics_streams, groups=True)
        families = [
            *await _of_streams(summaries, "stream"),
            *await _of_groups(await worker.reader.summaries(names)),
            *await _of_service(worker, len(summaries)),
            *_of_queries(await queries.statuses(worker)),
            annotations.metric(worker),
        ]
    except UnavailableError:
        families = []
    families.append(
        _family("store_up", "1 if Redis answered this scrape.", [], [([], bool(families))])
    )
    families += _of_configuration(await reloader.standing())
    parts = []
    for family in families:
        samples = family.samples
        async for start in paced(range(0, max(len(samples), 1), _SAMPLES_AT_ONCE)):
            family.samples = samples[start : start + _SAMPLES_AT_ONCE]
            text = generate_latest(_Fixed(family))
            parts.append(text.split(b"\n", 2)[2] if start else text)  # HELP and TYPE come once
    return Response(b"".join(parts), headers={"content-type": _CONTENT_TYPE})


async def _of_groups(summaries: list[Summary]) -> list[Metric]:
    """As for streams, and the suspects of each open alarm."""
    suspects = [
        ([title(stream.profile.name), each["stream"], str(rank)], each)
        for stream, _ in summaries
        for rank, each in enumerate(
            (stream.profile.incident or {}).get("members", [])[:_SUSPECTS], 1
        )
    ]
    own = [
        _family(
            f"group_suspect_{part}",
            f"A suspect's {part} at its group's open alarm.",
            ["group", "member", "rank"],
            ((labels, each[part]) for labels, each in suspects),
        )
        for part in ("value", "baseline")
    ]
    own += [
        _family(
            f"group_members_{part}",
            text,
            ["group"],
            (([title(s.profile.name)], getattr(s.profile.coverage, part)) for s, _ in summaries),
        )
        for part, text in _COVERAGE.items()
    ]
    return [each for each in await _of_streams(summaries, "group") if each.samples] + own


async def _of_streams(summaries: list[Summary], kind: str) -> list[Metric]:
    prefix = "group_" * (kind == "group")
    plain = [
        _family(prefix + name, text.replace("stream", kind), [kind])
        for name, text in _PER_STREAM.items()
    ]
    statistic = _family(
        f"{prefix}statistic", "A target's statistic, in log units.", [kind, "target"]
    )
    threshold = _family(
        f"{prefix}threshold", "Where a target's statistic alarms.", [kind, "target"]
    )
    async for stream, baseline in paced(summaries):
        profile, tally = stream.profile, stream.tally
        numbers = (
            profile.status in ("alarm", "silent"),
            profile.alarms.last_at,
            None if math.isnan(value := stream.value) else value,
            baseline,
            1 / profile.fit.arl0 if profile.version else None,
            online.observed_rate(profile, tally.observations),
            profile.alarms.count,
            tally.observations,
            bool(profile.trouble),
            *(stream.band(baseline) or (None, None)),
        )
        for family, number in zip(plain, numbers, strict=True):
            if number is not None:
                family.add_metric([title(profile.name)], number)
        for target, now, limit in zip(
            profile.fit.targets, stream.statistics, profile.fit.thresholds, strict=True
        ):
            statistic.add_metric([title(profile.name), target], now)
            threshold.add_metric([title(profile.name), target], limit)
    return [*plain, statistic, threshold]


def _of_configuration(standing: Standing) -> list[Metric]:
    kept = sum(each["count"] for each in (standing.streams or {}).get("kept", ()))
    rows = (
        ("last_reload_successful", "0 if the file was refused.", standing.problem is None),
        ("last_reload_success_timestamp_seconds", "When one was accepted.", standing.loaded_at),
        ("needs_restart", "Keys whose new values wait for a restart.", len(standing.needs_restart)),
        ("applying", "1 until every stream has been edited.", standing.streams is None),
        ("settings_kept", "Streams' settings that could not follow the file.", kept),
    )
    return [_family(f"config_{name}", text, [], [([], number)]) for name, text, number in rows]


def _of_queries(found: list[queries.QueryStatus]) -> list[Metric]:
    problems = [([each.name, each.problem.code], 1) for each in found if each.problem]
    families: list[Metric] = [
        _family("query_problem", "1 while a query has this problem.", ["query", "code"], problems)
    ]
    for name, (field, text) in _PER_QUERY.items():
        numbers = (([each.name], getattr(each, field)) for each in found)
        rows = [row for row in numbers if row[1] is not None]
        families.append(_family(f"query_{name}", text, ["query"], rows))
    return families


async def _of_service(worker: Worker, exported: int) -> list[Metric]:
    totals = worker.totals
    statuses, counts, refits = (
        await totals.statuses(),
        await totals.counts(),
        await totals.refits_waiting(),
    )
    backlogs = await totals.backlogs(sink.name for sink in worker.config.all_sinks)
    states = {
        s.name: await Breaker(worker.connection, s.name, s.url).state()
        for s in worker.config.all_sinks
    }
    groups = await totals.statuses(groups=True)
    hidden = max(sum(statuses.values()) - exported, 0)
    responses = [
        (name.split("|")[1:], n)
        for name, n in sorted(counts.items())
        if name.startswith("responses|")
    ]
    return [
        _family(
            "streams", "Streams, by status.", ["status"], (([s], n) for s, n in statuses.items())
        ),
        _family("groups", "Groups, by status.", ["status"], (([s], n) for s, n in groups.items())),
        _family("streams_not_exported", "Streams past limits.metrics_streams.", [], [([], hidden)]),
        _family(
            "streams_with_problem",
            "Streams not watched as was asked.",
            [],
            [([], await totals.troubled())],
        ),
        _family("refit_backlog", "Streams waiting for a fit of their own.", [], [([], refits)]),
        _family(
            "refit_wait_seconds",
            "The longest wait for a fit.",
            [],
            [([], await totals.refit_wait())],
        ),
        _family("accepted_values_total", "Values accepted.", [], [([], counts["accepted"])]),
        _family(
            "skipped_values_total",
            "Values skipped.",
            ["reason"],
            (([r], counts[r]) for r in SKIP_REASONS),
        ),
        _family(
            "remote_write_dropped_total",
            "Values of remote write, OTLP or the line protocol that reached no stream.",
            ["reason"],
            (([reason], counts[f"dropped|{reason}"]) for reason in _DROP_REASONS),
        ),
        _family(
            "outbox_backlog",
            "Events waiting for a sink.",
            ["sink"],
            (([s], b.waiting) for s, b in backlogs.items()),
        ),
        _family(
            "outbox_failed",
            "Events that a sink never took.",
            ["sink"],
            (([s], b.failed) for s, b in backlogs.items()),
        ),
        _family(
            "outbox_discarded_total",
            "Failed events dropped past limits.failed_kept.",
            ["sink"],
            (([s], counts[discarded_field(s)]) for s in backlogs),
        ),
        _family(
            "sink_stopped",
            "1 while a sink is stopped by a 410.",
            ["sink"],
            (([s], each.stopped) for s, each in states.items()),
        ),
        _family("responses_total", "HTTP responses.", ["route", "code"], responses),
        *_latencies(counts),
    ]


def _latencies(counts: Counter[str]) -> Iterator[Metric]:
    family = HistogramMetricFamily(
        "tocsin_request_duration_seconds", "Time to answer a request.", labels=["route"]
    )
    routes: defaultdict[str, list[int]] = defaultdict(lambda: [0] * (len(BUCKETS) + 1))
    for name, count in counts.items():
        if name.startswith("latency|"):
            _, route, bucket = name.split("|")
            routes[route][int(bucket)] = count
    for route, buckets in sorted(routes.items()):
        rising = list(zip([*map(str, BUCKETS), "+Inf"], accumulate(buckets), strict=True))
        family.add_metric([route], rising, counts[f"microseconds|{route}"] / 1e6)
    yield family
