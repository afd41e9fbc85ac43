"""Series that are known by their labels, and their samples: what every protocol's parser gives."""

import json
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.errors import BadInputError
from service.intake import limits
from service.observations import EARLIEST, LATEST, Floats

_PLAIN_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_]*")
# A request's series may have names that are so many times as long as its body, or else so long in all.
_NAMES_A_BYTE, _NAMES = 64, limits.MIB
_MOST_NAMED = 5

# What a parser knows a series by, before its labels are decoded. No two protocols' keys are equal.
Key = Hashable


class Series(NamedTuple):
    name: str
    labels: dict[str, str]


class Sender(NamedTuple):
    """What may be assumed of those who use a protocol."""

    scrapes: bool = (
        False  # at a steady pace, perhaps as one of a pair, and with counters named as such
    )
    periodic: bool = False  # so a series that has long been idle has gone
    typed: bool = False  # it says which series are counters, and their samples are already rates


PROMETHEUS = Sender(scrapes=True, periodic=True)
OPENTELEMETRY = Sender(periodic=True, typed=True)
EVENTS = Sender()


class Protocol(NamedTuple):
    identify: Callable[[Any], Series]
    sender: Sender


class Written(NamedTuple):
    """A request's series, each once, and its samples. `owners` gives each sample's place in `keys`.

    Stale markers are not among the samples. The series whose last sample is one have `ended`.
    """

    keys: list[Key]
    owners: NDArray[np.intp]
    values: Floats
    times: Floats
    ended: list[int]
    protocol: Protocol


def written(
    protocol: Protocol,
    keys: list[Key],
    owners: NDArray[np.intp],
    values: Floats,
    times: Floats,
    stale: NDArray[np.bool_],
) -> Written:
    """From keys that may repeat, and samples of which some are `stale` markers."""
    if len(distinct := dict.fromkeys(keys)) < len(keys):
        places = dict(zip(distinct, range(len(distinct)), strict=True))
        keys, owners = list(places), np.array([places[key] for key in keys])[owners]
    times = np.clip(times, EARLIEST, LATEST)
    if not stale.any():
        return Written(keys, owners, values, times, [], protocol)
    latest = np.full((2, len(keys)), -np.inf)
    np.maximum.at(latest, (stale.astype(np.intp), owners), times)
    ended = np.flatnonzero((latest[1] >= latest[0]) & np.isfinite(latest[1])).tolist()
    return Written(keys, owners[~stale], values[~stale], times[~stale], ended, protocol)


class Samples(list[tuple[Key, float | None, float]]):
    """Each one's series, value and Unix seconds, as a parser finds them. None is a stale marker."""

    def written(self, protocol: Protocol) -> Written:
        keys, values, times = zip(*self, strict=True) if self else ((), (), ())
        numbers, stale = np.array(values, float), np.zeros(len(self), bool)
        for i in np.flatnonzero(np.isnan(numbers)).tolist():
            stale[i] = values[i] is None
        owners = np.arange(len(self))
        return written(protocol, list(keys), owners, numbers, np.array(times, float), stale)


@dataclass
class Faults:
    """How many lines or points of a request were refused, and why the first few were."""

    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, place: str, cause: object, count: int = 1) -> None:
        self.count += count
        if len(self.first) < _MOST_NAMED:
            self.first.append(f"{place}: {cause}")

    def __str__(self) -> str:
        return " ".join(self.first)


def arrival(now: float, earlier: int) -> float:
    """The time of a sample that has none, after so many `earlier` ones of its series in the request."""
    return now + earlier * 1e-6


def names_within_proportion(names: int, body: int) -> None:
    """Labels that are sent once for many series are repeated in the name of each."""
    limits.within(names, max(_NAMES, _NAMES_A_BYTE * body), "bytes in its series' names")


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
