"""What `aws cloudwatch get-metric-data` and `get-metric-statistics` print."""

from collections import Counter, defaultdict
from typing import Annotated

from msgspec import Meta, Struct, json

from service.errors import BadInputError
from service.intake import limits

Sample = tuple[str | float, float | None]  # a timestamp and a value


class _Result(Struct, rename="pascal", gc=False):
    id: str
    label: str = ""
    timestamps: list[str | float] = []
    values: list[float | None] = []
    status_code: str = "Complete"


class _Answer(Struct, rename="pascal"):
    metric_data_results: list[_Result] = []
    label: Annotated[str, Meta(max_length=255)] = ""  # a metric's name, which is no longer
    datapoints: list[dict[str, str | float | dict[str, float]]] = []


def samples(body: str, most: int) -> dict[str, list[Sample]]:
    """By the label of each series, with its id or its statistic where several share one."""
    limits.within(body.count(",") // 8, most, "values")
    answer = json.decode(body, type=_Answer)
    found = defaultdict[tuple[str, str], list[Sample]](list)
    for each in answer.metric_data_results:  # each page of a long answer has a part of a series
        if each.status_code not in ("Complete", "PartialData"):
            raise BadInputError(
                f"CloudWatch answered {each.status_code[:40]!r} for {each.id[:60]!r}. Export it again."
            )
        found[each.label, each.id] += zip(each.timestamps, each.values, strict=True)
    for point in answer.datapoints:
        stamp, extended = point.pop("Timestamp", None), point.get("ExtendedStatistics")
        if not isinstance(stamp, str | float):
            raise ValueError("a datapoint has no Timestamp")
        for name, value in (point | extended if isinstance(extended, dict) else point).items():
            if isinstance(value, float):
                found[answer.label, name].append((stamp, value))
    limits.within(len(found), limits.FILE_SERIES, "series")
    uses = Counter(label for label, _ in found)
    return {
        (f"{label},{part}" if label and uses[label] > 1 else label or part): own
        for (label, part), own in found.items()
        if own
    }
