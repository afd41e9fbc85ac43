"""A query's series as what is watched: streams, with any denominators, or groups of peers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from service.errors import BadInputError
from service.intake import labelled
from service.intake.answers import Samples
from service.observations import MOST_MEMBERS, Batch, Frame, group_key, stream_name

# A group's rows have a place for every member that any of them has. Past this, the oldest are left out.
_PLACES = 10_000_000


class Result(NamedTuple):
    """What a stream or a group is sent, and when the answer last had it, with or without a number."""

    labels: dict[str, str]
    sent: Batch | Frame
    last: float


class Results(NamedTuple):
    """By the key of each stream or group; and why any series could not be used."""

    found: dict[str, Result]
    faults: list[str]


def of(
    name: str,
    counts: Sequence[Samples],
    totals: Sequence[Samples] | None = None,
    across: Sequence[str] = (),
) -> Results:
    """`name` takes the place of each series' metric. With none, plain series keep their own.

    `totals` are the denominators. Where one has no count beside it, the count is 0. NaN, as of a
    quantile with no requests, and a denominator of 0 are no observation.
    """
    faults: list[str] = []
    series = _named(name if name or totals is not None else None, counts, faults)
    found = {}
    if totals is None:
        for key, (labels, times, values) in series.items():
            known = ~np.isnan(values)
            found[key] = Result(labels, Batch(values[known], times[known]), float(times[-1]))
    else:
        for key, total in _named(name, totals, faults).items():
            found[key] = _ratio(series.pop(key, None), total)
        faults += [
            f"{key[:200]} has no denominator. Give expr and out_of the same labels."
            for key in series
        ]
    return Results(_peers(name, found, across, faults) if across else found, faults)


def _named(name: str | None, answer: Sequence[Samples], faults: list[str]) -> dict[str, Samples]:
    found, twins = dict[str, Samples](), set[str]()
    for labels, times, values in answer:
        if not len(times):
            faults.append("A series holds no numbers. Of a histogram, ask for a quantile.")
            continue
        try:
            key, own = labelled.named(labels if name is None else labels | {"__name__": name})
            key = stream_name(key or "{}")
        except BadInputError as error:
            faults.append(str(error))
            continue
        if name is not None:
            own.pop("__name__", None)
        if key in found:
            twins.add(key)
        found[key] = Samples(own, times, values)
    for key in sorted(twins):
        del found[key]
        faults.append(f"Several metrics would be {key[:200]}. Give each a query of its own.")
    return found


def _ratio(count: Samples | None, total: Samples) -> Result:
    if count is not None and np.array_equal(count.times, total.times):
        values = count.values
    else:
        values = np.zeros(len(total.times))
        if count is not None:
            _, here, there = np.intersect1d(total.times, count.times, True, return_indices=True)
            values[here] = count.values[there]
    known = (total.values > 0) & ~np.isnan(values)
    sent = Batch(values[known], total.times[known], out_of=total.values[known])
    return Result(total.labels, sent, float(total.times[-1]))


def _peers(
    name: str, series: dict[str, Result], across: Sequence[str], faults: list[str]
) -> dict[str, Result]:
    groups: dict[tuple[tuple[str, str], ...], dict[str, Result]] = {}
    for key, each in series.items():
        shared = tuple(pair for pair in each.labels.items() if pair[0] not in across)
        if len(shared) == len(each.labels):
            faults.append(f"{key[:200]} has no label {across[0]}. Keep it in expr, with by (...).")
        else:
            groups.setdefault(shared, {})[key] = each
    return {
        group_key(labelled.named(dict(shared) | {"__name__": name}).name): Result(
            dict(shared),
            rows({key: each.sent for key, each in members.items()}),
            max(each.last for each in members.values()),
        )
        for shared, members in groups.items()
    }


def rows(members: Mapping[str, Batch | Frame]) -> Frame:
    """Series that were evaluated at the same steps, side by side."""
    times = np.unique(np.concatenate([each.times for each in members.values()]))
    lasts = np.sort([each.times[-1] for each in members.values() if len(each.times)])
    widths = len(lasts) - np.searchsorted(lasts, times)
    times = times[(widths <= MOST_MEMBERS) & (widths * np.arange(len(times), 0, -1) <= _PLACES)]
    start = times[0] if len(times) else np.inf
    kept = {key: own for key, own in members.items() if len(own.times) and own.times[-1] >= start}
    values = np.full((len(times), len(kept)), np.nan)
    out_of = values.copy() if any(own.out_of is not None for own in members.values()) else None
    for column, own in enumerate(kept.values()):
        recent = own.times >= start
        places = np.searchsorted(times, own.times[recent])
        values[places, column] = own.values[recent]
        if out_of is not None and own.out_of is not None:
            out_of[places, column] = own.out_of[recent]
    return Frame(tuple(kept), values, times, out_of=out_of)
