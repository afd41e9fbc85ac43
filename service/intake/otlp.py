"""OpenTelemetry's metrics. A gauge is a series, a counter is its rate, and a histogram is three series."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from service.errors import BadInputError
from service.intake import histograms, labelled, limits
from service.intake.histograms import Buckets, Side
from service.intake.labelled import Faults, Samples, Series
from service.intake.otlp_messages import DAMAGED, JSON, PROTOBUF, Encoding
from service.observations import LONGEST_NAME

LARGEST = 16 * limits.MIB
_DELTA, _CUMULATIVE, _NO_VALUE = 1, 2, 1
_QUANTILE = 0.95
_POINTS = {
    "gauge": "NumberDataPoint",
    "sum": "NumberDataPoint",
    "histogram": "HistogramDataPoint",
    "exponential_histogram": "ExponentialHistogramDataPoint",
    "summary": "SummaryDataPoint",
}
_PLAIN, _DISTRIBUTION = ("",), ("_rate", "_mean", "_p95")
_SCALARS = ("string_value", "bool_value", "int_value", "double_value")
# What tells resources apart when they have no service.instance.id.
_PLACES = (
    "host.name",
    "container.name",
    "k8s.cluster.name",
    "k8s.node.name",
    "k8s.namespace.name",
    "k8s.pod.name",
    "k8s.container.name",
)

# The resource's labels as JSON, the metric's name, the point's attributes still encoded, and a suffix.
Key = tuple[str, str, Any, str]


class Reading(Struct, array_like=True, gc=False):
    """What a sum or a histogram has counted from `start` until `time`, in Unix seconds."""

    time: float
    start: float
    count: float
    sum: float | None = None
    buckets: Buckets | None = None


class Exported(NamedTuple):
    """A request's samples, and the cumulative readings that give samples once those before are known."""

    samples: Samples
    cumulative: dict[Key, list[Reading]]  # under the key of their rate
    faults: Faults


def read(body: bytes, encoding: Encoding) -> Exported:
    found, names, points = Exported(Samples(), defaultdict(list), Faults()), 0, 0
    try:
        for resource, metric in _metrics(body, encoding):
            if (kind := encoding.which(metric, "data")) in _POINTS:
                data = getattr(metric, str(kind))
                points += (count := len(data.data_points))
                limits.within(points, limits.BULK_RECORDS, "points")
                if not metric.name or len(resource) + len(metric.name) > 2 * LONGEST_NAME:
                    cause = "Its name is empty, or too long with its resource's labels."
                    found.faults.add(f"Metric {metric.name[:80]!r}", cause, count)
                    continue
                names += count * (len(resource) + len(metric.name))
                labelled.names_within_proportion(names, len(body))
                _read_points(found, resource, metric.name, str(kind), data, encoding)
    except DAMAGED as error:
        raise BadInputError(f"The body is not an OTLP request for metrics ({error}).") from error
    return found


def _metrics(body: bytes, encoding: Encoding) -> Iterator[tuple[str, Any]]:
    decoders, count = encoding.decoders, 0

    def each(encoded: Any, name: str) -> Iterator[Any]:
        nonlocal count
        count += len(encoded)
        limits.within(
            count, 3 * limits.BULK_RECORDS, "resources, scopes, metrics and their attributes"
        )
        return map(decoders[name], encoded)

    # MetricsData is the same on the wire as the request.
    for resource in each(decoders["MetricsData"](body).resource_metrics, "ResourceMetrics"):
        encoded = list(encoding.thawed(encoding.frozen(resource.resource.attributes)))
        attributes = _attributes(each(encoded, "KeyValue"), encoding)
        labels = json.dumps(_of_resource(attributes), ensure_ascii=False)
        for scope in each(resource.scope_metrics, "ScopeMetrics"):
            for metric in each(scope.metrics, "Metric"):
                yield labels, metric


def _attributes(pairs: Iterator[Any], encoding: Encoding) -> dict[str, str]:
    """As text. Lists, maps and bytes are left out."""
    found = {}
    for pair in pairs:
        if (kind := encoding.which(pair.value, "value")) in _SCALARS and pair.key:
            value = getattr(pair.value, str(kind))
            found[pair.key] = value if kind == "string_value" else json.dumps(value)
    return found


def _of_resource(attributes: dict[str, str]) -> dict[str, str]:
    job = "/".join(filter(None, map(attributes.get, ("service.namespace", "service.name"))))
    if instance := attributes.get("service.instance.id"):
        return {"job": job, "instance": instance}
    return {"job": job} | {name: attributes[name] for name in _PLACES if name in attributes}


def _read_points(
    found: Exported, resource: str, name: str, kind: str, data: Any, encoding: Encoding
) -> None:
    temporality = _CUMULATIVE if kind in ("gauge", "summary") else data.aggregation_temporality
    if temporality not in (_DELTA, _CUMULATIVE):
        cause = "Its temporality must be 1 (delta) or 2 (cumulative)."
        return found.faults.add(f"Metric {name[:80]!r}", cause, len(data.data_points))
    number = kind in ("gauge", "sum")
    level = kind == "gauge" or (number and temporality == _CUMULATIVE and not data.is_monotonic)
    suffixes = _PLAIN if number else _DISTRIBUTION
    decode, frozen, which = encoding.decoders[_POINTS[kind]], encoding.frozen, encoding.which
    samples, cumulative, faults = found
    for place, encoded in enumerate(data.data_points[:]):
        try:
            point = decode(encoded)
            key = (resource, name, frozen(point.attributes), suffixes[0])
            if (time := point.time_unix_nano / 1e9) <= 0:
                raise BadInputError("It has no time.")
            if point.flags & _NO_VALUE:
                samples += [((*key[:3], suffix), None, time) for suffix in suffixes]
                continue
            if not number:
                reading = _distribution(point, time, kind, encoding)
            elif not (value := point.as_double or point.as_int or 0) and not which(point, "value"):
                raise BadInputError("It has no value.")
            elif level:
                samples.append((key, float(value), time))
                continue
            elif not math.isfinite(value) or (value < 0 and data.is_monotonic):
                raise BadInputError("A sum must be finite, and a monotonic one 0 or more.")
            else:
                reading = Reading(time, point.start_time_unix_nano / 1e9, float(value))
            if reading.start > time:
                raise BadInputError("Its start is after its time.")
            if temporality == _CUMULATIVE:
                cumulative[key].append(reading)
            else:
                add_samples(samples, key, reading)
        except (BadInputError, OverflowError, *DAMAGED) as error:
            faults.add(f"Point {place} of {name[:80]!r}", error)
    return None


def _distribution(point: Any, time: float, kind: str, encoding: Encoding) -> Reading:
    buckets: Buckets | None = None
    if kind == "histogram":
        buckets = histograms.explicit(point.explicit_bounds[:], point.bucket_counts[:])
    elif kind == "exponential_histogram":
        sides = (Side(s.offset, s.bucket_counts[:]) for s in (point.positive, point.negative))
        buckets = histograms.exponential(point.scale, point.zero_count, *sides)
    if point.count < 0:
        raise BadInputError("Its count is below 0.")
    total = point.sum if kind == "summary" or encoding.has(point, "sum") else None
    return Reading(time, point.start_time_unix_nano / 1e9, float(point.count), total, buckets)


def between(earlier: Reading, later: Reading) -> Reading | None:
    """What was counted from one cumulative reading to the next, if that can be known."""
    if later.start != earlier.start:  # a restart, or else another sender of the same series
        return later if earlier.time <= later.start < later.time else None
    if later.count < earlier.count:
        return None
    total = None if later.sum is None or earlier.sum is None else later.sum - earlier.sum
    buckets = later.buckets and histograms.added(later.buckets, earlier.buckets)
    return Reading(later.time, earlier.time, later.count - earlier.count, total, buckets)


def add_samples(samples: Samples, key: Key, counted: Reading) -> None:
    """Those of one interval. If it has no start, its count stands for its rate."""
    time, count = counted.time, counted.count
    samples.append(
        (key, count / (time - counted.start) if 0 < counted.start < time else count, time)
    )
    if key[3] and count:
        _, mean, upper = keys_of(key)
        if counted.sum is not None:
            samples.append((mean, counted.sum / count, time))
        if (
            counted.buckets
            and (value := histograms.quantile(counted.buckets, _QUANTILE)) is not None
        ):
            samples.append((upper, value, time))


def keys_of(key: Key) -> list[Key]:
    """Those of all the series that come from the same points as this rate."""
    return [(key[0], key[1], key[2], suffix) for suffix in _DISTRIBUTION] if key[3] else [key]


def identify(key: Key) -> Series:
    resource, name, attributes, suffix = key
    encoding = JSON if isinstance(attributes, bytes) else PROTOBUF
    try:
        encoded = list(encoding.thawed(attributes))
        # The key is remembered, so it must be small even where its labels are.
        size = len(attributes) if encoding is JSON else sum(map(len, encoded))
        if len(encoded) > limits.LABELS or size > 8 * LONGEST_NAME:
            raise BadInputError(
                f"{name[:80]!r} has over {limits.LABELS} attributes, or over 8 KiB."
            )
        own = _attributes(map(encoding.decoders["KeyValue"], encoded), encoding)
    except DAMAGED as error:
        raise BadInputError(f"{name[:80]!r} has a damaged attribute ({error}).") from error
    labels = {label: value for label, value in json.loads(resource).items() if value}
    kept = {f"exported_{k}" if labels.get(k, v) != v else k: v for k, v in own.items()}
    return labelled.named(kept | labels | {"__name__": name + suffix})


PROTOCOL = labelled.Protocol(identify, labelled.OPENTELEMETRY)
