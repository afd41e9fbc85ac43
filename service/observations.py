"""Observations as they travel from intake to a monitor."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from calibration import CalibrationError
from calibration.online import (
    COUNTERS as COUNTERS,
    EARLIEST as EARLIEST,
    LATEST as LATEST,
    LONGEST_NAME as LONGEST_NAME,
    MOST_MEMBERS as MOST_MEMBERS,
    NO_TIMES as NO_TIMES,
    Batch as Batch,
    Frame as Frame,
    checked_name,
    group_key as group_key,
    is_group as is_group,
    title as title,
)
from service.errors import BadInputError

Floats = NDArray[np.float64]

# Members whose timestamps differ by under this share of their interval are in the same row.
SAME_ROW = 0.9


@dataclass(frozen=True, eq=False)
class Batches(Mapping[str, Batch]):
    """A batch for each of many streams, in shared arrays. That of `names[i]` begins at `bounds[i]`."""

    names: Sequence[str]
    bounds: NDArray[np.intp]
    numbers: Floats
    times: Floats
    ended: Collection[str] = ()

    def at(self, place: int) -> Batch:
        own = slice(self.bounds[place], self.bounds[place + 1])
        return Batch(self.numbers[own], self.times[own], ended=self.names[place] in self.ended)

    def __getitem__(self, name: str) -> Batch:
        return self.at(self._places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def span(self) -> Floats:
        """The earliest and the latest time, if there are any."""
        return np.array([self.times.min(), self.times.max()]) if len(self.times) else NO_TIMES

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}


class Scrape(Struct, frozen=True, gc=False):
    """Loose samples for a group, each of the member `names[owners[i]]`. Those in `stale` have gone."""

    names: Sequence[str]
    owners: NDArray[np.intp]
    values: Floats
    times: Floats
    stale: Sequence[int] = ()

    @property
    def ended(self) -> bool:
        return len(self.stale) == len(self.names)


Sent = Batch | Frame | Scrape


def grouped(
    names: Sequence[str], values: Floats, times: Floats, ended: Sequence[str] = ()
) -> Batches:
    """A batch for each stream, in order of first mention, from a name for each value."""
    if not ended and len(set(names)) == len(names):
        return Batches(names, np.arange(len(names) + 1), values, times)
    places = {name: place for place, name in enumerate(dict.fromkeys([*names, *ended]))}
    owners = np.fromiter(map(places.__getitem__, names), np.intp, len(names))
    order = np.argsort(owners, kind="stable")
    bounds = np.searchsorted(owners[order], np.arange(len(places) + 1))
    times = times[order] if len(times) else times
    return Batches(list(places), bounds, values[order], times, set(ended))


def aligned(batches: Mapping[str, Batch]) -> Frame:
    """Series side by side: row for row if their times are the same, and else aligned in time."""
    names, found = tuple(map(stream_name, batches)), list(batches.values())
    first = found[0]
    if all(
        len(b.values) == len(first.values) and np.array_equal(b.times, first.times) for b in found
    ):
        return Frame(names, np.column_stack([b.values for b in found]), first.times)
    if not all(len(b.times) for b in found):
        raise BadInputError(
            "The members have different numbers of values. Give each one a row, or null."
        )
    gaps = [np.median(np.diff(np.unique(b.times))) for b in found if np.ptp(b.times) > 0]
    step, stamps = (
        float(np.median(gaps)) if gaps else 1.0,
        np.unique(np.concatenate([b.times for b in found])),
    )
    starts = [stamps[0]]
    while (i := np.searchsorted(stamps, starts[-1] + SAME_ROW * step)) < len(stamps):
        starts.append(stamps[i])
    if len(starts) * len(names) > 20 * sum(len(b.values) for b in found):
        raise BadInputError("The series hardly overlap in time, so they cannot be one group.")
    values = np.full((len(starts), len(names)), np.nan)
    for column, batch in enumerate(found):
        values[np.searchsorted(starts, batch.times, "right") - 1, column] = batch.values
    return Frame(names, values, np.array(starts))


def stream_name(name: object) -> str:
    """The name, if a stream may have it."""
    try:
        return checked_name(name)
    except CalibrationError as error:
        raise BadInputError(str(error)) from error
