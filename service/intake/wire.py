"""Compiled: finding the samples in a remote-write request, without making an object of each.

A protobuf library would cost more for each series than all else that is done with it. This reads only
the framing, checks every bound, and leaves the labels to the library.
"""

import numpy as np
from numpy.typing import NDArray

from calibration.engine.compiling import compiled, inner
from calibration.formats import Buffer

Integers = NDArray[np.int64]
_VARINT, _FIXED_64, _BYTES, _FIXED_32 = 0, 1, 2, 5
_SERIES, _LABEL, _SAMPLE = 1 << 3 | _BYTES, 1 << 3 | _BYTES, 2 << 3 | _BYTES
_VALUE, _TIMESTAMP = 1 << 3 | _FIXED_64, 2 << 3 | _VARINT


@inner()
def _varint(data: Buffer, at: int, end: int) -> tuple[int, int]:
    """A number and the place after it, which is -1 if it does not end in time."""
    number = 0
    for i in range(at, min(at + 10, end)):
        number |= (int(data[i]) & 0x7F) << 7 * (i - at)
        if data[i] < 0x80:
            return number, i + 1
    return 0, -1


@inner()
def _field(data: Buffer, at: int, end: int) -> tuple[int, int, int]:
    """A field's tag, its number or where its bytes start, and the place after it: -1 if it is damaged."""
    tag, at = _varint(data, at, end)
    kind = tag & 7
    if at < 0 or tag < 8:
        return 0, 0, -1
    if kind in (_FIXED_64, _FIXED_32):
        size, number = 8 if kind == _FIXED_64 else 4, 0
        if at + size > end:
            return 0, 0, -1
        for i in range(size):
            number |= int(data[at + i]) << 8 * i
        return tag, number, at + size
    number, at = _varint(data, at, end)
    if kind == _VARINT:
        return tag, number, at
    sound = kind == _BYTES and at >= 0 and 0 <= number <= end - at
    return tag, at, at + number if sound else -1


@compiled()
def scan(data: Buffer, most_series: int, most_samples: int) -> tuple[bool, Integers, Integers]:
    """Whether the request is sound; the span of each series' labels; and rows of each sample's series,
    bits and milliseconds. It stops at one more than the most."""
    spans = np.zeros((min(len(data) // 2, most_series + 1), 2), np.int64)
    samples = np.empty((3, min(len(data) // 2, most_samples + 1)), np.int64)
    series = count = at = 0
    while 0 <= at < len(data) and series <= most_series and count <= most_samples:
        tag, inner, at = _field(data, at, len(data))
        if tag != _SERIES:
            continue
        while 0 <= inner < at and count <= most_samples:
            before = inner
            tag, part, inner = _field(data, inner, at)
            if tag == _LABEL and inner >= 0:
                spans[series, 0], spans[series, 1] = spans[series, 0] or before, inner
            elif tag == _SAMPLE and inner >= 0:
                samples[0, count], samples[1, count], samples[2, count] = series, 0, 0
                while 0 <= part < inner:
                    tag, number, part = _field(data, part, inner)
                    if tag in (_VALUE, _TIMESTAMP):
                        samples[1 if tag == _VALUE else 2, count] = number
                count, inner = count + 1, inner if part >= 0 else -1
        series, at = series + (at >= 0), at if inner >= 0 else -1
    return at >= 0, spans[:series], samples[:, :count].copy()
