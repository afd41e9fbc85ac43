"""OTLP's messages, as protobuf and as JSON, with the same attributes in both.

In both, a list of messages stays encoded until each is asked for. So a list can be counted before it
takes memory, a damaged point spoils no other, and a series is known by its attributes' bytes.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from msgspec import Raw, Struct, field
from opentelemetry.proto.common.v1 import common_pb2
from opentelemetry.proto.metrics.v1 import metrics_pb2
from opentelemetry.proto.resource.v1 import resource_pb2

DAMAGED = (DecodeError, msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class Encoding(NamedTuple):
    decoders: dict[str, Callable[[Any], Any]]  # by the message's name
    frozen: Callable[[Any], Any]  # a message's attributes, as something hashable
    thawed: Callable[[Any], Iterable[Any]]  # and from that, each one's bytes
    which: Callable[[Any, str], str | None]  # the field of a `oneof` that is set
    has: Callable[[Any, str], bool]


def _protobuf() -> Encoding:
    files, kinds = [], descriptor_pb2.FieldDescriptorProto
    for module in (common_pb2, resource_pb2, metrics_pb2):
        files.append(descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb))
        for each in (each for message in files[-1].message_type for each in message.field):
            if each.label == kinds.LABEL_REPEATED and each.type == kinds.TYPE_MESSAGE:
                each.type = kinds.TYPE_BYTES
                each.ClearField("type_name")
    messages = message_factory.GetMessages(files, descriptor_pool.DescriptorPool())
    return Encoding(
        {name.rpartition(".")[2]: kind.FromString for name, kind in messages.items()},
        lambda attributes: tuple(attributes[:]),  # a slice is quicker than the iterator
        iter,
        lambda message, name: message.WhichOneof(name),
        lambda message, name: message.HasField(name),
    )


# Protobuf's own reader of JSON is written in Python, and too slow for ingest.
class _Json(Struct, rename="camel", gc=False):
    pass


class AnyValue(_Json):
    string_value: str | None = None
    bool_value: bool | None = None
    int_value: int | None = None
    double_value: float | None = None


class KeyValue(_Json):
    key: str = ""
    value: AnyValue = field(default_factory=AnyValue)


class _Attributed(_Json):
    attributes: Raw = Raw(b"[]")


class _Point(_Attributed):
    start_time_unix_nano: int = 0
    time_unix_nano: int = 0
    flags: int = 0


class NumberDataPoint(_Point):
    as_double: float | None = None
    as_int: int | None = None


class SummaryDataPoint(_Point):
    count: int = 0
    sum: float = 0.0


class HistogramDataPoint(_Point):
    count: int = 0
    sum: float | None = None
    bucket_counts: list[int] = []
    explicit_bounds: list[float] = []


class _Buckets(_Json):
    offset: int = 0
    bucket_counts: list[int] = []


class ExponentialHistogramDataPoint(_Point):
    count: int = 0
    sum: float | None = None
    scale: int = 0
    zero_count: int = 0
    positive: _Buckets = field(default_factory=_Buckets)
    negative: _Buckets = field(default_factory=_Buckets)


class _Data(_Json):
    data_points: list[Raw] = []
    aggregation_temporality: int = 0
    is_monotonic: bool = False


class Metric(_Json):
    name: str = ""
    gauge: _Data | None = None
    sum: _Data | None = None
    histogram: _Data | None = None
    exponential_histogram: _Data | None = None
    summary: _Data | None = None


class ScopeMetrics(_Json):
    metrics: list[Raw] = []


class ResourceMetrics(_Json):
    resource: _Attributed = field(default_factory=_Attributed)
    scope_metrics: list[Raw] = []


class MetricsData(_Json):
    resource_metrics: list[Raw] = []


def _json() -> Encoding:
    kinds: list[Any] = [MetricsData, ResourceMetrics, ScopeMetrics, Metric, KeyValue]
    kinds += _Point.__subclasses__()
    choices: dict[type, tuple[str, ...]] = {
        NumberDataPoint: ("as_double", "as_int"),
        Metric: Metric.__struct_fields__[1:],
        AnyValue: AnyValue.__struct_fields__,
    }
    listed = msgspec.json.Decoder(list[Raw] | None).decode

    def which(message: Any, _: str) -> str | None:
        for name in choices[type(message)]:
            if getattr(message, name) is not None:
                return name
        return None

    return Encoding(
        # Not strict, since numbers may come as text.
        {kind.__name__: msgspec.json.Decoder(kind, strict=False).decode for kind in kinds},
        bytes,
        lambda attributes: listed(attributes) or (),
        which,
        lambda message, name: getattr(message, name) is not None,
    )


PROTOBUF, JSON = _protobuf(), _json()
