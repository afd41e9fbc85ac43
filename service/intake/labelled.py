"""Series that are known by their labels, and their samples."""

import json
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.errors import BadInputError
from service.intake import limits
from service.observations import Floats

_PLAIN_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_]*")
Key = bytes  # a series' labels, still encoded


class Series(NamedTuple):
    name: str
    labels: dict[str, str]


class Written(NamedTuple):
    """A request's series, each once, and its samples. `owners` gives each sample's place in `keys`.

    Stale markers are not among the samples. The series whose last sample is one have `ended`.
    """

    keys: list[Key]
    owners: NDArray[np.intp]
    values: Floats
    times: Floats
    ended: list[int]


def named(given: dict[str, str]) -> Series:
    """A series' labels, and its name as PromQL would select it: `metric{job="api"}`."""
    if len(given) > limits.LABELS:
        raise BadInputError(f"A series has over {limits.LABELS} labels.")
    labels = {name: value for name, value in sorted(given.items()) if value}
    inner = ",".join(matcher(name, value) for name, value in labels.items() if name != "__name__")
    return Series(labels.get("__name__", "") + (f"{{{inner}}}" if inner else ""), labels)


def without(series: Series, label: str | None) -> Series:
    return named(series.labels | {label: ""}) if label and label in series.labels else series


def matcher(name: str, value: str) -> str:
    return f"{name if _PLAIN_NAME.fullmatch(name) else _quoted(name)}={_quoted(value)}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())
