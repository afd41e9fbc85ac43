"""`tocsin init`: a configuration for the services and hosts that a Prometheus has now."""

import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urlsplit

import click
import numpy as np

from service.cli.source import Prometheus
from service.errors import BadInputError
from service.intake.remote_write import matcher

# The labels that commonly say each thing, the most telling first.
_SERVICE = ("service", "service_name", "destination_service_name", "app", "application", "job")
_POD = ("pod", "kubernetes_pod_name", "pod_name", "instance")
_STATUS = (
    "code",
    "status_code",
    "http_status_code",
    "http_response_status_code",
    "response_code",
    "grpc_code",
    "status",
)
_LOOKED_FOR = (
    ".*(requests?|responses|handled)_(total|count)"
    "|.*(duration|latency|seconds).*_(bucket|count)"
    "|node_(cpu_seconds_total|memory_MemAvailable_bytes|filesystem_avail_bytes)"
)
# Monitoring's own metrics, and those of runtimes and Kubernetes, which are many and no service's.
_NOT_A_SERVICE = re.compile(
    "(prometheus|promhttp|alertmanager|grafana|thanos|cortex|vm|tocsin|net_conntrack|go|jvm|nodejs|python"
    "|process|apiserver|etcd|kube|kubelet|kubeproxy|scheduler|workqueue|rest_client|storage)_"
)
_OF_REQUESTS = re.compile("request|http|rpc|response")
_SERVERS_FAULT = "Unknown|DeadlineExceeded|Unimplemented|Internal|Unavailable|DataLoss"
_FAILED = re.compile("(?i)error|err|fail|failed|failure|timeout")
# Of each kind of metric, those with the most services are taken.
_MOST = 3
_LEVEL = 'false_alarm = { every = "30d" }'

# For each label of a metric, its values.
Labels = dict[str, set[str]]


class _Query(NamedTuple):
    comment: str
    name: str
    step: str
    fields: dict[str, str]


def run(prometheus: str, header: tuple[str, ...]) -> None:
    source = Prometheus.asked(prometheus, "1h", None, header)
    metrics = _metrics(source)
    queries = [*_of_services(source, metrics), *_of_hosts(source, metrics)]
    if not queries:
        raise BadInputError(
            "This Prometheus has no request counter with a status label, no latency histogram and no "
            "node_exporter now. Write [[queries]] yourself, as docs/reference/queries.md shows."
        )
    lines = [
        "# Try this on the past:  tocsin replay --config tocsin.toml --report report.html",
        "# Then watch live:       tocsin serve --config tocsin.toml --alertmanager URL",
        "# Each series has its own level: here, one false alarm in 30 days at most.",
        "",
        *_source(source),
    ]
    for comment, name, step, fields in queries:
        lines += ["", f"# {comment}", "[[queries]]", f'name = "{name}"']
        lines += [f"{field} = {_text(value)}" for field, value in fields.items()]
        lines += [f'step = "{step}"'] * (step != "1m") + [_LEVEL]
    click.echo("\n".join(lines))


def _metrics(source: Prometheus) -> dict[str, Labels]:
    by = ", ".join(("__name__", *_SERVICE, *_POD, *_STATUS))
    found = defaultdict[str, Labels](lambda: defaultdict(set))
    for each in source.instant(f'group by ({by}) ({{__name__=~"{_LOOKED_FOR}"}})', source.end):
        name = each.labels.get("__name__", "")
        if re.fullmatch(r"[a-zA-Z_]\w*", name, re.ASCII) and not _NOT_A_SERVICE.match(name):
            for label, value in each.labels.items():
                found[name][label].add(value)
    return {name: dict(labels) for name, labels in found.items()}


def _of_services(source: Prometheus, metrics: dict[str, Labels]) -> Iterator[_Query]:
    def widest(names: list[str]) -> list[str]:
        def rank(name: str) -> tuple[bool, int, str]:
            services = metrics[name].get(_first(_SERVICE, metrics[name]), ())
            return not _OF_REQUESTS.search(name), -len(services), name

        return sorted(names, key=rank)[:_MOST]

    def services(name: str) -> set[str]:
        return metrics[name].get(_first(_SERVICE, metrics[name]), {""})

    served = [name for name in metrics if not name.startswith("node_") and "client" not in name]
    counters = [n for n in served if not n.endswith("_bucket") and _failures(metrics[n])]
    # A histogram's count repeats a counter of the same services' requests.
    counted = set[str]().union(*(services(n) for n in counters if n.endswith("_total")))
    counters = widest([n for n in counters if n.endswith("_total") or services(n) - counted])
    histograms = widest([name for name in served if name.endswith("_bucket")])
    for metric in counters:
        service, step = _first(_SERVICE, metrics[metric]), _step(source, metric)
        tail, by = f"_{metric}" * (metric != counters[0]), _by(service)
        yield _Query(
            "Requests a second, against what is usual for the hour and the day.",
            f"traffic{tail}",
            step,
            {"expr": f"sum{by}(rate({metric}[{step}]))", "least_change": "20%"},
        )
        yield _Query(
            "Failed requests out of all, so that 1 of 3 at night is not taken for 1,000 of 3,000.",
            f"errors{tail}",
            step,
            {
                "expr": f"sum{by}(increase({metric}{{{_failures(metrics[metric])}}}[{step}]))",
                "out_of": f"sum{by}(increase({metric}[{step}]))",
                "direction": "up",
            },
        )
    for metric in histograms:
        service, pod = _first(_SERVICE, metrics[metric]), _first(_POD, metrics[metric])
        step, tail = _step(source, metric), f"_{metric[:-7]}" * (metric != histograms[0])
        slower, rate = {"direction": "up", "least_change": "20%"}, f"(rate({metric}[{step}]))"
        yield _Query(
            "The 90th percentile of latency.",
            f"latency{tail}",
            step,
            {"expr": f"histogram_quantile(0.9, sum{_by(service, 'le')}{rate})"} | slower,
        )
        pods = f"count{_by(service)}(group{_by(service, pod)}({metric}))"
        several = [each.values[0] > 1 for each in source.instant(pods, source.end)]
        if any(several):
            expr = f"histogram_quantile(0.9, sum{_by(service, pod, 'le')}{rate})"
            # One that is alone has no peers, and its group would only say that it is unwatched.
            expr += f" and on ({service}) {pods} > 1" * (not all(several))
            yield _Query(
                f"One {pod} that is slower than its peers, from its first minutes.",
                f"latency_by_{pod}{tail}",
                step,
                {"expr": expr, "across": pod} | slower,
            )


def _of_hosts(source: Prometheus, metrics: dict[str, Labels]) -> Iterator[_Query]:
    disks = '{fstype!~"tmpfs|ramfs|overlay|squashfs"}'
    shares = {
        "node_cpu_seconds_total": (
            "cpu",
            "processors that is busy",
            '1 - avg by (instance) (rate(node_cpu_seconds_total{mode="idle"}[STEP]))',
        ),
        "node_memory_MemAvailable_bytes": (
            "memory",
            "memory that is in use",
            "1 - min by (instance) (node_memory_MemAvailable_bytes / node_memory_MemTotal_bytes)",
        ),
        "node_filesystem_avail_bytes": (
            "disk",
            "fullest file system that is in use",
            f"1 - min by (instance) (node_filesystem_avail_bytes{disks} / node_filesystem_size_bytes)",
        ),
    }
    for metric, (name, what, expr) in shares.items():
        if metric in metrics:
            step = _step(source, metric)
            fields = {"expr": expr.replace("STEP", step), "direction": "up", "least_change": "20%"}
            yield _Query(f"The share of each host's {what}.", f"host_{name}", step, fields)


def _first(names: tuple[str, ...], labels: Labels) -> str:
    return next((name for name in names if name in labels), "")


def _by(*labels: str) -> str:
    return f" by ({', '.join(filter(None, labels))}) " if any(labels) else ""


def _failures(labels: Labels) -> str | None:
    """The matcher for requests that failed, if a label tells them. None may have failed yet."""
    for label in filter(labels.__contains__, _STATUS):
        if any(re.fullmatch(r"[1-5](\d\d|xx)", value) for value in labels[label]):
            return f'{label}=~"5.."'
        if "OK" in labels[label]:
            return f'{label}=~"{_SERVERS_FAULT}"'
        if any(_FAILED.fullmatch(v) or v.lower() in ("ok", "success") for v in labels[label]):
            return f'{label}=~"{_FAILED.pattern}"'
    return None


def _step(source: Prometheus, metric: str) -> str:
    """Whole minutes that hold two scrapes of each job, which a rate needs."""
    slowest = 0.0
    for job in source.instant(f"topk by (job) (1, count_over_time({metric}[15m]))", source.end)[
        :20
    ]:
        selector = f"{metric}{{{','.join(matcher(*pair) for pair in job.labels.items())}}}[15m]"
        for each in source.instant(selector, source.end):
            if len(each.times) > 1:
                slowest = max(slowest, float(np.median(np.diff(each.times))))
    return f"{max(math.ceil(2 * round(slowest) / 60), 1)}m"


def _source(source: Prometheus) -> list[str]:
    """No credential is printed, since the file is likely to be committed."""
    lines = ["[[sources]]", 'name = "prometheus"']
    if "@" in urlsplit(source.url).netloc:
        lines.append('url_env = "PROMETHEUS_URL"  # set this to the URL, with its user:password@')
    else:
        lines.append(f"url = {json.dumps(source.url, ensure_ascii=False)}")
    others = set(source.headers) - {"x-scope-orgid"}
    if os.environ.get("TOCSIN_PROMETHEUS_TOKEN", "").strip():
        lines.append('token_env = "TOCSIN_PROMETHEUS_TOKEN"')
        others.discard("authorization")
    if tenant := source.headers.get("x-scope-orgid"):
        lines.append(f"headers = {{ X-Scope-OrgID = {json.dumps(tenant)} }}")
    if others:
        lines.append(f"# Add these under headers; they may be secret: {', '.join(sorted(others))}")
    return lines


def _text(value: str) -> str:
    return f"'{value}'" if '"' in value else f'"{value}"'
