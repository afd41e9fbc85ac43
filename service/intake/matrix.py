"""An answer of Prometheus's query API, or of CloudWatch's, saved as a file or posted."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from msgspec import Raw, Struct
from msgspec.json import Decoder

from service.errors import BadInputError
from service.intake import cloudwatch, labelled, limits, numerals, options, text, times
from service.observations import Batch

_Sample = tuple[float, str | float | None]
_Samples = Sequence[tuple[float | str, str | float | None]]
_Reader = Callable[[str, int], Mapping[str, _Samples]]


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
# A list of objects, since a group may have a member of such a name.
_CLOUDWATCH = re.compile(rb'"(?:MetricDataResults|Datapoints)"\s*:\s*\[\s*[{\]]')


def is_answer(body: bytes) -> bool:
    """Whether a body is meant as one, in whichever encoding."""
    return _source(body) is not None


def _source(body: bytes) -> str | None:
    if not body[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return None
    narrow = body.replace(b"\0", b"")
    if b'"resultType"' in narrow or b'"errorType"' in narrow:
        return "Prometheus"
    return "CloudWatch" if _CLOUDWATCH.search(narrow) else None


def read(body: bytes, series: str | None, most: int) -> Batch:
    """The only series, or the one that is named."""
    found = read_all(body, most)
    if series:
        return found[options.chosen(series, found)]
    if len(found) > 1:
        raise BadInputError(
            f"{_source(body)}'s answer holds {len(found):,} series ({options.listed(found)}). Choose "
            "one with the option series (--series), or narrow the query."
        )
    return next(iter(found.values()))


def read_all(body: bytes, most: int) -> dict[str, Batch]:
    """Each series with samples. CloudWatch gives the newest first, or any, so its are sorted."""
    source = _source(body)
    samples: _Reader = _samples if source == "Prometheus" else cloudwatch.samples
    try:
        found = samples(text.decode(body, legacy=False), most)
    except (ValueError, RecursionError) as error:
        raise BadInputError(
            f"This is not an answer of {source}'s query API: {error}. Save the answer unchanged."
        ) from error
    if not found:
        hint = "; for a native histogram, query a number such as histogram_quantile(...)"
        raise BadInputError(
            f"{source}'s answer holds no samples. Check the query and its range"
            f"{hint * (source == 'Prometheus')}."
        )
    limits.within(sum(map(len, found.values())), most, "values")
    return {name: _batch(name, own, source == "CloudWatch") for name, own in found.items()}


def _samples(body: str, most: int) -> dict[str, list[_Sample]]:
    """Those of Prometheus's answer, under the names that remote write gives."""
    # Decoding makes an object of each, so their number is checked first.
    limits.within(body.count("[") - limits.FILE_SERIES - 8, most, "values")
    limits.within(body.count("{"), 8 * limits.FILE_SERIES, "objects")
    limits.within(body.count(":"), 2 * limits.LABELS * limits.FILE_SERIES, "labels")
    answer = _ANSWER.decode(body)
    if answer.data is None:
        raise BadInputError(
            f"Prometheus answered with an error, not data: {answer.error[:200]!r}. Mend the query."
        )
    if answer.data.result_type not in ("matrix", "vector"):
        raise BadInputError(
            f"Prometheus's answer is a {answer.data.result_type[:40]!r}, which holds no series. "
            "Use /api/v1/query_range."
        )
    result, found = _RESULT.decode(answer.data.result), dict[str, list[_Sample]]()
    limits.within(len(result), limits.FILE_SERIES, "series")
    for series in result:
        if samples := [series.value] if series.value else series.values:
            limits.within(len(series.metric), limits.LABELS, "labels in a series")
            found.setdefault(labelled.named(series.metric).name or "{}", []).extend(samples)
    return found


def _batch(name: str, samples: _Samples, unordered: bool) -> Batch:
    def where(i: int) -> str:
        return f"Sample {i} of {name[:120]}"

    given = [stamp for stamp, _ in samples]
    stamps = times.from_texts(list(map(str, given)), where) if unordered else np.array(given)
    if not np.isfinite(stamps).all():
        raise BadInputError(f"A timestamp of {name[:120]} is not finite. Give Unix seconds.")
    cells = ["" if value is None else str(value).strip() for _, value in samples]
    found = numerals.read(cells, where, "point", False)
    order = np.argsort(stamps, kind="stable") if unordered else np.arange(len(stamps))
    return Batch(found.values[order], times.from_numbers(stamps[order]), found.missing, found.unit)
