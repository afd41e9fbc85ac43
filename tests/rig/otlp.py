"""OTLP requests, made with the protocol's own messages."""

from google.protobuf import json_format
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

PROTOBUF, JSON = "application/x-protobuf", "application/json"
DELTA, CUMULATIVE = 1, 2


def attributes(labels):
    return [{"key": key, "value": {"string_value": value}} for key, value in labels.items()]


def point(time, start=0, labels=None, **fields):
    times = {"time_unix_nano": round(time * 1e9), "start_time_unix_nano": round(start * 1e9)}
    return times | {"attributes": attributes(labels or {})} | fields


def metric(name, kind, points, temporality=CUMULATIVE, **fields):
    if kind not in ("gauge", "summary"):
        fields["aggregation_temporality"] = temporality
    return {"name": name, kind: {"data_points": points, **fields}}


def body(metrics, kind=PROTOBUF, resource=None):
    own = {"attributes": attributes(resource or {})}
    request = ExportMetricsServiceRequest(
        resource_metrics=[{"resource": own, "scope_metrics": [{"metrics": metrics}]}]
    )
    if kind == PROTOBUF:
        return request.SerializeToString()
    return json_format.MessageToJson(request, indent=None, use_integers_for_enums=True).encode()
