"""Rows for a group, as JSON or as a table."""

from typing import Any

import numpy as np
from msgspec import structs

from service.errors import BadInputError
from service.intake import documents, limits, matrix, table
from service.observations import MOST_MEMBERS, Batch, Floats, Frame, aligned, stream_name

_SHAPES = (
    'Send {"values": {"inlet": 1.2, "outlet": 3.4}}, or a list for each; timestamps are optional.'
)


def observations(body: bytes, options: table.Options) -> Frame:
    if not documents.is_json(body) or matrix.is_answer(body):
        return _table(body, options, limits.INGEST_VALUES)[0]
    fields = documents.parse(body, 3 * limits.INGEST_VALUES + 2)
    if not isinstance(fields, dict) or not isinstance(values := fields.get("values"), dict):
        raise BadInputError(_SHAPES)
    listed = any(isinstance(each, list) for each in values.values())
    stamps = "timestamps" if listed else "timestamp"
    if unknown := fields.keys() - {"values", stamps, "out_of"}:
        raise BadInputError(
            f"{min(unknown)[:60]}: unknown field here. The fields are values, {stamps} and out_of."
        )
    if listed:
        frame = _columns(values, fields.get(stamps), "values", limits.INGEST_VALUES)
        return _with_denominators(frame, fields.get("out_of"), limits.INGEST_VALUES)
    row = documents.numbers(list(_members(values).values()), "values", MOST_MEMBERS)[0]
    moment = documents.series([0], [fields.get(stamps)], "values").times
    frame = Frame(tuple(map(stream_name, values)), row[np.newaxis], moment)
    return _with_denominators(frame, fields.get("out_of"), 1)


def _with_denominators(frame: Frame, given: Any, most: int) -> Frame:
    if given is None:
        return frame
    if not isinstance(given, dict) or given.keys() != set(frame.names):
        raise BadInputError(
            "out_of must have the same members as the values, each with its denominators."
        )
    columns = [
        documents.denominators(
            own,
            each if isinstance(each := given[name], list) else [each],
            f"out_of.{name[:60]}",
            most,
        )
        for name, own in zip(frame.names, frame.values.T, strict=True)
    ]
    return structs.replace(frame, out_of=np.column_stack(columns))


def sample(body: bytes, options: table.Options) -> tuple[Frame, Floats | None, dict[str, Any]]:
    """The rows, their labels, and whatever other fields the body has."""
    if not documents.is_json(body) or matrix.is_answer(body):
        return *_table(body, options, limits.GROUP_SAMPLE_VALUES), {}
    fields = documents.parse(body, limits.CALIBRATION_ITEMS)
    if not isinstance(fields, dict) or not isinstance(fields.get("sample"), dict):
        raise BadInputError(
            'Send a list for each member, as {"sample": {"inlet": [...], "outlet": [...]}}.'
        )
    values, stamps, labels = (fields.pop(name, None) for name in ("sample", "timestamps", "labels"))
    frame = _columns(values, stamps, "sample", limits.GROUP_SAMPLE_VALUES)
    frame = _with_denominators(frame, fields.pop("out_of", None), limits.GROUP_SAMPLE_VALUES)
    return frame, documents.labels(labels), fields


def _members(values: dict[str, Any]) -> dict[str, Any]:
    if not 0 < len(values) <= MOST_MEMBERS:
        raise BadInputError(f"A group has from 1 to {MOST_MEMBERS:,} members, not {len(values):,}.")
    return values


def _columns(values: dict[str, Any], stamps: Any, name: str, most: int) -> Frame:
    found = {
        k: Batch(documents.numbers(v, f"{name}.{k[:60]}", most)[0])
        for k, v in _members(values).items()
    }
    frame = aligned(found)
    limits.within(frame.values.size, most, "values")
    present = np.where(np.isfinite(frame.values).any(axis=1), 0.0, np.nan)
    return Frame(
        frame.names, frame.values, documents.series(present.tolist(), stamps, name, most).times
    )


def _table(body: bytes, options: table.Options, most: int) -> tuple[Frame, Floats | None]:
    tables = _members(table.read_all(body, options, most, every_column=True))
    frame, labels = (
        aligned({name: each.batch for name, each in tables.items()}),
        next(iter(tables.values())).labels,
    )
    limits.within(frame.values.size, most, "values")
    if labels is not None and len(labels) != len(frame.values):
        raise BadInputError("Labels need a wide table, with a column for each member.")
    return frame, labels
