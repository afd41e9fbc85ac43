"""Observations as they travel from intake to a monitor."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from calibration import CalibrationError
from calibration.formats import WAITING_SAMPLE, new_clocks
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
    named_as_counter,
    title as title,
)
from service import rows
from service.errors import BadInputError, TooLargeError

Floats = NDArray[np.float64]

# A group's rows have a place for every member. They may have so many, or so many for each value given.
_PLACES, _PLACES_A_VALUE = 500_000, 8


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


def within_proportion(count: int, members: int, values: int, places: int = _PLACES) -> None:
    """Refuse so many rows of so many members, if they would be far larger than the values in them."""
    if count * members > max(places, _PLACES_A_VALUE * values):
        raise TooLargeError(
            f"These {values:,} values would make {count:,} rows of {members:,} members, nearly all empty. "
            f"The limit is {places:,} places, or {_PLACES_A_VALUE} for each value. Send the members' values "
            "for the same times together, or fewer rows at once."
        )


def aligned(batches: Mapping[str, Batch], places: int = _PLACES) -> Frame:
    """Series side by side: row for row if their times are the same, and else aligned in time."""
    totals = {n: Batch(b.out_of, b.times) for n, b in batches.items() if b.out_of is not None}
    if totals:
        plain = aligned({n: Batch(b.values, b.times) for n, b in batches.items()}, places)
        return Frame(plain.names, plain.values, plain.times, out_of=aligned(totals, places).values)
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
    found = [_in_order(batch) for batch in found]
    clocks, counts = new_clocks(len(found)), [len(b.times) for b in found]
    clocks["interval"] = [np.median(np.diff(b.times)) if len(b.times) > 1 else 0 for b in found]
    clocks["counter"] = list(map(named_as_counter, names))
    samples = np.empty(sum(counts), WAITING_SAMPLE)
    samples["column"] = np.arange(len(names)).repeat(counts)
    samples["time"] = np.concatenate([b.times for b in found])
    samples["value"] = np.concatenate([b.values for b in found])
    # No row is made before it is known that they will not be too many.
    usual = rows.usual_interval(clocks)
    least = max(len(np.unique(samples["time"] // (3 * usual))), *counts)
    within_proportion(least, len(names), len(samples), places)
    placed = rows.placed(clocks, np.cumsum([0, *counts]), samples, usual, -np.inf, np.inf)
    within_proportion(len(placed.times), len(names), len(samples), places)
    return Frame(names, rows.table(clocks, samples, placed), placed.times)


def _in_order(batch: Batch) -> Batch:
    """With the last value for each timestamp."""
    times, last = np.unique(batch.times[::-1], return_index=True)
    return Batch(batch.values[::-1][last[~np.isnan(times)]], times[~np.isnan(times)])


def stream_name(name: object) -> str:
    """The name, if a stream may have it."""
    try:
        return checked_name(name)
    except CalibrationError as error:
        raise BadInputError(str(error)) from error
