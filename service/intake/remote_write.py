"""Prometheus remote write 1.0: protobuf inside snappy's block format."""

from typing import Any

import cramjam
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from service.errors import BadInputError
from service.intake import limits, wire
from service.intake.labelled import (
    PROMETHEUS,
    Key,
    Protocol,
    Series as Series,
    Written,
    matcher as matcher,
    named as named,
    without as without,
    written,
)

# The NaN with which Prometheus marks a series as gone.
_STALE = 0x7FF0000000000002
_NOT_REMOTE_WRITE = "The body is not a remote write 1.0 request in snappy's block format"
# vmagent's largest block.
LARGEST = 8 * limits.MIB


def _messages() -> dict[str, Any]:
    """The fields that matter to us, numbered as in the specification. Protobuf passes over the rest.

    They decode a series' labels when it is first seen. After that, their bytes are enough to know it.
    """
    field = descriptor_pb2.FieldDescriptorProto
    schema: dict[str, list[tuple[str, int, Any, bool]]] = {
        "Label": [("name", 1, field.TYPE_STRING, False), ("value", 2, field.TYPE_STRING, False)],
        "Sample": [
            ("bits", 1, field.TYPE_FIXED64, False),
            ("timestamp", 2, field.TYPE_INT64, False),
        ],
        "TimeSeries": [("labels", 1, field.TYPE_BYTES, True), ("samples", 2, "Sample", True)],
        "WriteRequest": [("timeseries", 1, "TimeSeries", True)],
    }
    file = descriptor_pb2.FileDescriptorProto(name="remote_write.proto", syntax="proto3")
    for name, fields in schema.items():
        message = file.message_type.add(name=name)
        for field_name, number, kind, repeated in fields:
            label = field.LABEL_REPEATED if repeated else field.LABEL_OPTIONAL
            added = message.field.add(name=field_name, number=number, label=label)
            if isinstance(kind, str):
                added.type, added.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                added.type = kind
    return message_factory.GetMessages([file], descriptor_pool.DescriptorPool())


MESSAGES = _messages()


def size(body: bytes) -> int:
    """How large a body says that it is after decompression."""
    try:
        return int(cramjam.snappy.decompress_raw_len(body))
    except cramjam.DecompressionError:
        return 0


def read(body: bytes) -> Written:
    limits.within(size(body), LARGEST, "bytes after decompression")
    try:
        data = bytes(cramjam.snappy.decompress_raw(body))
    except cramjam.DecompressionError as error:
        raise BadInputError(f"{_NOT_REMOTE_WRITE} ({error}).") from error
    sound, spans, samples = wire.scan(
        np.frombuffer(data, np.uint8), limits.BULK_RECORDS, limits.INGEST_VALUES
    )
    limits.within(len(spans), limits.BULK_RECORDS, "series")
    limits.within(samples.shape[1], limits.INGEST_VALUES, "values")
    if not sound:
        raise BadInputError(f"{_NOT_REMOTE_WRITE} (its protobuf is damaged).")
    keys: list[Key] = [data[start:stop] for start, stop in spans.tolist()]
    owners, bits, stamps = samples
    values = bits.view(np.float64)
    return written(PROTOCOL, keys, owners, values, stamps / 1000, bits == _STALE)


def identify(key: bytes) -> Series:
    """A series, from its labels as they were encoded."""
    try:
        encoded = MESSAGES["TimeSeries"].FromString(key).labels[: limits.LABELS + 1]
        pairs = [MESSAGES["Label"].FromString(label) for label in encoded]
    except DecodeError as error:
        raise BadInputError(f"A series has a damaged label ({error}).") from error
    return named({pair.name: pair.value for pair in pairs})


PROTOCOL = Protocol(identify, PROMETHEUS)
