"""From OpenTelemetry's cumulative readings to samples, each for the time since the reading before.

A retry is given the same earlier reading as its first attempt, and so makes the same samples with the same
timestamps. A stream takes those once, whether or not the first attempt got as far as its commit.
"""

import math
from itertools import chain
from operator import attrgetter

from msgspec import msgpack

from service.intake import otlp
from service.intake.otlp import Exported, Key, Reading
from service.jobs.selection import Selection
from service.jobs.worker import Worker
from service.memo import Memo
from service.pacing import paced
from service.store import readings
from service.store.readings import Place

_ENCODE, _DECODE = msgpack.Encoder().encode, msgpack.Decoder(Reading).decode
_PLACES = Memo[str, Place](200_000)
_TIME = attrgetter("time")
# Series between turns for other tasks.
_SLICE = 100


async def add_samples(worker: Worker, selection: Selection, found: Exported) -> None:
    """Add those of the request's cumulative readings. Nothing is stored for a series that is not watched."""
    samples, cumulative, _ = found
    derived = list(map(otlp.keys_of, cumulative))
    routes = await selection.routes(list(chain.from_iterable(derived)), otlp.PROTOCOL)
    series, at = dict[str, tuple[Key, list[Reading]]](), 0
    for keys, own in zip(derived, cumulative.values(), strict=True):
        name, size = routes[at].name, len(keys)
        if routes[at].reason and all(route.reason for route in routes[at : at + size]):
            samples += [(keys[0], math.nan, each.time) for each in own]  # to be counted as dropped
        elif name in series:  # with its attributes in another order
            series[name][1].extend(own)
        else:
            series[name] = keys[0], own
        at += size
    offers = []
    for name, (_, own) in series.items():
        own.sort(key=_TIME)
        place = _PLACES.get(name) or _PLACES.keep(name, Place.of(name))
        offers.append((place, own[0].time, own[-1].time, _ENCODE(own[-1])))
    kept = math.ceil(2 * worker.policy.lifetimes.idle)
    stored = await readings.exchange(worker.connection, offers, kept)
    pairs = list(zip(series.values(), stored, strict=True))
    async for start in paced(range(0, len(pairs), _SLICE)):
        for (key, own), before in pairs[start : start + _SLICE]:
            earlier = _DECODE(before) if before else None
            for later in own:
                if earlier and later.time == earlier.time:
                    continue
                if earlier and (counted := otlp.between(earlier, later)):
                    otlp.add_samples(samples, key, counted)
                earlier = later
