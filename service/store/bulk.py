"""The part of a round that is taken as arrays: from cached streams to what the commit needs of them."""

import time
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

from calibration.formats import Buffer
from calibration.online import Stream, observe_bulk, terms_of
from service.lifecycle.maintenance import Schedule
from service.observations import Batches
from service.store.cache import Cache
from service.store.loads import Snapshot


class Bulk(NamedTuple):
    """Plain changes. For each: its place in the request, the stream before, and what it is now."""

    places: list[int]
    before: list[Snapshot]
    terms: list[bytes]
    states: list[Buffer]
    records: list[bytes]

    def after(self, token: bytes) -> Iterator[Snapshot]:
        for before, terms, state in zip(self.before, self.terms, self.states, strict=True):
            assert before.stream is not None
            stream = Stream(before.stream.profile, state, before.stream.program)
            yield Snapshot(token, stream, before.places, False, terms)


NOTHING = Bulk([], [], [], [], [])


def observed(batches: Batches, places: list[int], cache: Cache, schedule: Schedule) -> Bulk:
    """Those of the streams at these places that are cached, and whose batches change little."""
    now, names, ended = time.time(), batches.names, batches.ended
    maintained = schedule.during(batches.span, now)
    chosen, snapshots, streams, terms = [], [], [], []
    for place in places:
        snapshot = cache.get(names[place])
        if not snapshot or not (stream := snapshot.stream) or snapshot.outdated:
            continue
        if names[place] in ended:
            continue
        if maintained and schedule.touching(stream.profile, batches.span, now) is not None:
            continue
        if own := snapshot.terms or terms_of(stream):
            chosen.append(place)
            snapshots.append(snapshot)
            streams.append(stream)
            terms.append(own)
    if not chosen:
        return NOTHING
    spans = batches.bounds[chosen], batches.bounds[1:][chosen]
    plain, states, records = observe_bulk(
        streams, terms, batches.numbers, batches.times, *spans, now
    )
    return Bulk(
        list(compress(chosen, plain)),
        list(compress(snapshots, plain)),
        list(compress(terms, plain)),
        states,
        records,
    )
