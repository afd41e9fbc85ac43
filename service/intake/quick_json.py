"""The usual JSON bodies, read at speed: values that are all numbers, with timestamps for all or none.

Anything else, and any mistake, gives None. The general reader then reads it, or names what is wrong.
"""

from typing import Any

import numpy as np
from msgspec import UNSET, DecodeError, Struct, UnsetType
from msgspec.json import Decoder

from service.errors import BadInputError
from service.intake import limits, times
from service.observations import NO_TIMES, Batch, Batches, Floats, grouped, stream_name


class _Single(Struct, forbid_unknown_fields=True, gc=False):
    value: float | UnsetType = UNSET
    timestamp: float | str | UnsetType = UNSET
    values: list[float] | UnsetType = UNSET
    timestamps: list[float] | UnsetType = UNSET


class _Record(Struct, forbid_unknown_fields=True, gc=False):
    stream: str
    value: float
    timestamp: float | str | None = None


_SINGLE, _BULK = Decoder(_Single), Decoder(list[_Record])
# No body this short holds more than a request may. The general reader counts a longer one first.
_LONGEST = 2 * limits.INGEST_VALUES
_UNUSUAL = (DecodeError, UnicodeDecodeError, BadInputError)


def single(body: bytes) -> Batch | None:
    """One stream's observations."""
    if len(body) > _LONGEST:
        return None
    try:
        found = _SINGLE.decode(body)
        if found.value is not UNSET and found.values is found.timestamps is UNSET:
            moments = NO_TIMES if found.timestamp is UNSET else _moments([found.timestamp])
            return Batch(np.array([found.value]), moments)
        if found.values is not UNSET and found.value is found.timestamp is UNSET:
            if found.timestamps is UNSET:
                return Batch(_array(found.values))
            if len(found.timestamps) == len(found.values):
                return Batch(_array(found.values), times.from_numbers(_array(found.timestamps)))
    except _UNUSUAL:
        pass
    return None


def bulk(body: bytes) -> Batches | None:
    """A batch for each stream, in order of first mention."""
    if len(body) > _LONGEST:
        return None
    try:
        records = _BULK.decode(body)
        names = [stream_name(record.stream) for record in records]
        stamps = [record.timestamp for record in records]
        moments = NO_TIMES if stamps.count(None) == len(stamps) else _moments(stamps)
    except _UNUSUAL:
        return None
    return grouped(names, _array([record.value for record in records]), moments)


def _array(numbers: list[float]) -> Floats:
    return np.fromiter(numbers, float, len(numbers))


def _moments(stamps: list[Any]) -> Floats:
    kinds = set(map(type, stamps))
    if kinds == {float}:
        return times.from_numbers(_array(stamps))
    if kinds == {str}:
        found = {text: times.standard(text.strip()) for text in set(stamps)}
        if None not in found.values():
            return times.from_numbers(np.array([found[text] for text in stamps]))
    raise BadInputError("These timestamps are for the general reader.")
