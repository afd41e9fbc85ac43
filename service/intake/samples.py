"""A request to calibrate, as JSON or CSV: its sample, its labels and its other fields."""

from typing import Any

from service.errors import BadInputError
from service.intake import documents, limits, matrix, table
from service.intake.table import Table


def spec(data: bytes, called: str) -> dict[str, Any]:
    """Calibration fields that come apart from their sample. `called` names them in messages."""
    try:
        fields = documents.parse(data, limits.CALIBRATION_ITEMS)
    except BadInputError as error:
        raise BadInputError(f"{called}: {error}") from error
    if not isinstance(fields, dict):
        raise BadInputError(f'{called} must hold a JSON object, such as {{"rule": "sr"}}.')
    return fields


def read(body: bytes, options: table.Options) -> tuple[Table, dict[str, Any]]:
    """The sample with its labels, and whatever other fields the body has."""
    if not documents.is_json(body) or matrix.is_answer(body):
        return table.read(body, options, limits.SAMPLE_VALUES), {}
    fields = documents.parse(body, limits.CALIBRATION_ITEMS)
    if not isinstance(fields, dict):
        raise BadInputError('Send an object, such as {"sample": [1.2, 0.9, ...]}.')
    values, stamps, labels = (fields.pop(name, None) for name in ("sample", "timestamps", "labels"))
    if values is None:
        found = f" The body has only {', '.join(fields)[:80]}." if fields else ""
        raise BadInputError(
            f'sample is missing.{found} Send in-control values, as {{"sample": [1.2, 0.9, ...]}}.'
        )
    batch = documents.series(values, stamps, "sample", limits.SAMPLE_VALUES)
    batch = documents.with_denominators(batch, fields.pop("out_of", None), limits.SAMPLE_VALUES)
    return Table(batch, documents.labels(labels)), fields
