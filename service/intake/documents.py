"""Observations and samples sent as JSON."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs
from pydantic_core import from_json

from service.errors import BadInputError
from service.intake import labelled, limits, matrix, numerals, quick_json, text, times
from service.observations import NO_TIMES, Batch, Floats, stream_name

_NUMBERS = frozenset({float, int})
_SHAPES = 'Send {"value": 1.2}, or {"values": [...], "timestamps": [...]}; timestamps are optional.'
# Parsing makes an object of each, so their number is checked first.
_MOST_CONTAINERS = 250_000
# A table may begin with a title or a cell in brackets, such as [Data] or {job="api"}.
_JSON = re.compile(rb'(?!(?:\[[^][{",\n]+\]|\{[^{}:\n]+\})\s*\S)[\[{]')


class Bulk(NamedTuple):
    """A batch for each stream, in order of first mention, and why other streams were refused.

    Those whose records have labels are apart, as `series`."""

    batches: Mapping[str, Batch]
    errors: list[tuple[str | None, BadInputError]]
    series: Mapping[labelled.Key, Batch] = {}


# A series' key is the set of its labels.
PROTOCOL = labelled.Protocol(lambda key: labelled.named(dict(key)), labelled.EVENTS)


def is_json(body: bytes) -> bool:
    """Whether a body is meant as JSON, whatever its content type says."""
    return bool(_JSON.match(body[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")))


def parse(body: bytes, most: int) -> Any:
    """JSON with at most about `most` items. NaN and Infinity are numbers, as Python writes them."""
    if len(body) > _MOST_CONTAINERS:
        limits.within(body.count(b"[") + body.count(b"{"), _MOST_CONTAINERS, "lists and objects")
        limits.within(body.count(b","), most, "items")
    try:
        return from_json(body if body[:2] == b'{"' else text.decode(body, legacy=False))
    except ValueError as error:
        raise BadInputError(f"The body is not valid JSON: {error}. Check its quoting.") from error


def single(body: bytes, series: str | None = None) -> Batch:
    """One stream's observations, from a request's body. `series` chooses in a query's answer."""
    if found := quick_json.single(body):
        return found
    if matrix.is_answer(body):
        return matrix.read(body, series, limits.INGEST_VALUES)
    return batch(parse(body, 3 * limits.INGEST_VALUES + 2))


def saved(data: bytes, most: int) -> dict[str, Batch]:
    """The series of a file of JSON: a query's answer, or a body for one stream."""
    if matrix.is_answer(data):
        return matrix.read_all(data, most)
    try:
        return {"value": batch(parse(data, 2 * most + 2))}
    except BadInputError as error:
        raise BadInputError(
            "This is JSON that Tocsin does not understand. It reads CSV, the answers of Prometheus and "
            f'CloudWatch, and {{"values": [...], "timestamps": [...]}}. Read as the last: {error}'
        ) from error


def batch(document: Any) -> Batch:
    """One stream's observations."""
    if isinstance(document, list):
        if not (document and all(isinstance(item, dict) for item in document)):
            return series(document, None, "values")
        for item in document:
            _known(item, {"value", "timestamp", "out_of"})
        return _of_records(document)
    if not isinstance(document, dict):
        raise BadInputError(_SHAPES)
    if "value" in document:
        _known(document, {"value", "timestamp", "out_of"})
        return _of_records([document], "value")
    _known(document, {"values", "timestamps", "out_of"})
    if "values" not in document:
        raise BadInputError(f"The body has no value. {_SHAPES}")
    found = series(document["values"], document.get("timestamps"), "values")
    return with_denominators(found, document.get("out_of"))


def _of_records(records: list[dict[str, Any]], name: str = "values") -> Batch:
    stamps, out_of = ([each.get(key) for each in records] for key in ("timestamp", "out_of"))
    values = [each.get("value") for each in records]
    found = series(values, stamps if stamps.count(None) < len(stamps) else None, name)
    return with_denominators(found, out_of if out_of.count(None) < len(out_of) else None)


def with_denominators(batch: Batch, out_of: Any, most: int = limits.INGEST_VALUES) -> Batch:
    """With `out_of`, if that is given."""
    if out_of is None:
        return batch
    return structs.replace(batch, out_of=denominators(batch.values, out_of, "out_of", most))


def denominators(values: Floats, given: Any, name: str, most: int) -> Floats:
    found = numbers(given, name, most)[0]
    if len(found) != len(values) or np.any(np.isnan(found) & np.isfinite(values)):
        raise BadInputError(f"{name} must have a denominator for each value ({len(values):,}).")
    return found


def series(values: Any, stamps: Any, name: str, most: int = limits.INGEST_VALUES) -> Batch:
    """A list of values, and a list of their timestamps or None."""
    found, missing = numbers(values, name, most)
    if stamps is None:
        return Batch(found, NO_TIMES, missing)
    if not isinstance(stamps, list) or len(stamps) != len(found):
        raise BadInputError(f"timestamps must be a list with one entry a value ({len(found):,}).")
    kinds = set(map(type, stamps))
    if kinds <= _NUMBERS:
        moments = times.from_numbers(numbers(stamps, "timestamps", most)[0])
        if not np.isnan(moments).any():
            return Batch(found, moments, missing)
    if not kinds <= {str, float, int, type(None)}:
        raise BadInputError("A timestamp must be RFC 3339 text, or Unix seconds.")
    written = ["" if stamp is None else str(stamp).strip() for stamp in stamps]
    moments = times.from_texts(written, lambda i: f"timestamps[{i}]")
    if (lacking := np.isnan(moments) & ~np.isnan(found)).any() and not np.isnan(moments).all():
        raise BadInputError(
            f"{name}[{lacking.argmax()}] has no timestamp. Give one to every value, or to none."
        )
    return Batch(found, times.carried(moments), missing)


def numbers(values: Any, name: str, most: int) -> tuple[Floats, int]:
    """The numbers, with NaN for null, and how many were null."""
    if not isinstance(values, list):
        raise BadInputError(f"{name} must be a list of numbers.")
    limits.within(len(values), most, "values")
    if set(map(type, values)) <= _NUMBERS:
        try:
            return np.array(values, dtype=float), 0
        except OverflowError:
            pass
    place = name if name == "value" else name + "[{}]"
    found = [_number(value, place, i) for i, value in enumerate(values)]
    return np.array(found, dtype=float), values.count(None)


def labels(given: Any) -> Floats | None:
    if isinstance(given, list):
        given = [int(label) if type(label) is bool else label for label in given]
    return None if given is None else numbers(given, "labels", limits.SAMPLE_VALUES)[0]


def _number(value: Any, place: str, i: int) -> float:
    if value is None:
        return math.nan
    if type(value) in _NUMBERS:
        return float(value) if abs(value) < 1.797e308 or type(value) is float else math.inf
    if isinstance(value, str) and numerals.NON_FINITE.fullmatch(value.lower()):
        return float(value)
    raise BadInputError(
        f"{place.format(i)} is {value!r:.40}, not a number. Send a number with no quotes, or null."
    )


def bulk(body: bytes) -> Bulk:
    """Records for many streams, as a JSON list or as JSON Lines."""
    if usual := quick_json.bulk(body):
        return Bulk(usual, [])
    grouped: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
    errors: list[tuple[str | None, BadInputError]] = []
    keys: dict[str, labelled.Key] = {}
    for i, record in enumerate(_records(body)):
        if type(record) is dict and type(name := record.get("stream")) is str:
            if (given := record.pop("labels", None)) is not None:
                try:
                    name, own = _series(name, given)
                except BadInputError as error:
                    errors.append((name[:200], BadInputError(f"Record {i}: {error}")))
                    continue
                if len(own) > 1:
                    keys[name] = frozenset(own.items())
            grouped[name].append(record)
        else:
            problem = f'Record {i} must be like {{"stream": "api.latency", "value": 1.2}}.'
            errors.append(
                (None, record if isinstance(record, BadInputError) else BadInputError(problem))
            )
    batches = {}
    for name, records in grouped.items():
        try:
            batches[stream_name(name)] = _stream_batch(records)
        except BadInputError as error:
            errors.append((name[:200], error))
    apart = {key: batches.pop(name) for name, key in keys.items() if name in batches}
    return Bulk(batches, errors, apart)


def _series(name: str, given: Any) -> labelled.Series:
    if type(given) is not dict or not all(k and type(v) is str for k, v in given.items()):
        raise BadInputError('labels must map names to text, such as {"host": "a"}.')
    if "__name__" in given:
        raise BadInputError("The field stream names the series. Remove the label __name__.")
    return labelled.named(given | {"__name__": stream_name(name)})


def _stream_batch(records: list[dict[str, Any]]) -> Batch:
    for fields in {tuple(record) for record in records}:
        _known(dict.fromkeys(fields), {"stream", "value", "timestamp", "out_of"})
        if "value" not in fields:
            raise BadInputError("A record has no value. Give it a number, or null.")
    return _of_records(records)


def _records(body: bytes) -> list[Any]:
    most = 10 * limits.BULK_RECORDS
    if not is_json(body):
        raise BadInputError(
            'Send a JSON list like [{"stream": "api.latency", "value": 1.2}], or one such record on '
            "each line. CSV goes to /v1/streams/{stream}/observations."
        )
    try:
        document = parse(body, most)
        records = document if isinstance(document, list) else [document]
    except BadInputError:
        limits.within(body.count(b"\n"), 2 * limits.BULK_RECORDS, "lines")
        lines = text.decode(body, legacy=False).replace("\r", "\n").split("\n")
        records = [_line(i, line) for i, line in enumerate(lines) if line.strip()]
        if not any(isinstance(record, dict) for record in records) or body.lstrip()[:1] == b"[":
            raise
    limits.within(len(records), limits.BULK_RECORDS, "records")
    return records


def _line(i: int, line: str) -> Any:
    try:
        return from_json(line)
    except ValueError as error:
        return BadInputError(f"Line {i + 1} is not valid JSON: {error}.")


def _known(document: dict[str, Any], fields: set[str]) -> None:
    if unknown := document.keys() - fields:
        raise BadInputError(
            f"{min(unknown)[:60]}: unknown field here. The fields are {', '.join(sorted(fields))}."
        )
