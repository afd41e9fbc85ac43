"""An answer of Prometheus's query API, saved as a file or posted."""

import numpy as np
from msgspec import DecodeError, Raw, Struct
from msgspec.json import Decoder

from service.errors import BadInputError
from service.intake import limits, numerals, options, remote_write, text, times
from service.observations import Batch

_Sample = tuple[float, str | float | None]


class _Series(Struct, gc=False):
    metric: dict[str, str] = {}
    values: list[_Sample] = []
    value: _Sample | None = None


class _Data(Struct, rename="camel"):
    result_type: str
    result: Raw = Raw(b"[]")


class _Answer(Struct):
    data: _Data | None = None
    error: str = ""


_ANSWER, _RESULT = Decoder(_Answer), Decoder(list[_Series], strict=False)


def is_answer(body: bytes) -> bool:
    """Whether a body is meant as one, in whichever encoding."""
    if not body[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return False
    narrow = body.replace(b"\0", b"")
    return b'"resultType"' in narrow or b'"errorType"' in narrow


def read(body: bytes, series: str | None, most: int) -> Batch:
    """The only series, or the one that is named."""
    found = read_all(body, most)
    if series:
        return found[options.chosen(series, found)]
    if len(found) > 1:
        raise BadInputError(
            f"Prometheus's answer holds {len(found):,} series ({options.listed(found)}). Choose "
            "one with the option series (--series), or narrow the query."
        )
    return next(iter(found.values()))


def read_all(body: bytes, most: int) -> dict[str, Batch]:
    """Each series with samples, under the name that remote write gives it."""
    found: dict[str, list[_Sample]] = {}
    for series in _result(body, most):
        if samples := [series.value] if series.value else series.values:
            found.setdefault(_name(series.metric), []).extend(samples)
    if not found:
        raise BadInputError(
            "Prometheus's answer holds no samples. Check the query and its range; for a native "
            "histogram, query a number such as histogram_quantile(...)."
        )
    limits.within(sum(map(len, found.values())), most, "values")
    return {name: _batch(name, samples) for name, samples in found.items()}


def _result(body: bytes, most: int) -> list[_Series]:
    # Decoding makes an object of each, so their number is checked first.
    limits.within(body.count(b"["), most + limits.FILE_SERIES + 8, "values")
    limits.within(body.count(b"{"), 8 * limits.FILE_SERIES, "objects")
    limits.within(body.count(b":"), 2 * limits.LABELS * limits.FILE_SERIES, "labels")
    try:
        answer = _ANSWER.decode(text.decode(body, legacy=False))
        if answer.data is None:
            raise BadInputError(
                f"Prometheus answered with an error, not data: {answer.error[:200]!r}. Mend the query."
            )
        if answer.data.result_type not in ("matrix", "vector"):
            raise BadInputError(
                f"Prometheus's answer is a {answer.data.result_type[:40]!r}, which holds no series. "
                "Use /api/v1/query_range."
            )
        result = _RESULT.decode(answer.data.result)
    except (DecodeError, RecursionError) as error:
        raise BadInputError(
            f"This is not an answer of Prometheus's query API: {error}. Save the answer unchanged."
        ) from error
    limits.within(len(result), limits.FILE_SERIES, "series")
    return result


def _name(labels: dict[str, str]) -> str:
    limits.within(len(labels), limits.LABELS, "labels in a series")
    return remote_write.named(labels).name or "{}"


def _batch(name: str, samples: list[_Sample]) -> Batch:
    stamps = np.array([stamp for stamp, _ in samples])
    if not np.isfinite(stamps).all():
        raise BadInputError(f"A timestamp of {name[:120]} is not finite. Give Unix seconds.")
    cells = ["" if value is None else str(value).strip() for _, value in samples]
    found = numerals.read(cells, lambda i: f"Sample {i} of {name[:120]}", "point", False)
    return Batch(found.values, times.from_numbers(stamps), found.missing, found.unit)
