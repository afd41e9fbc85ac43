"""Which stream or group each of Prometheus's series goes to, and with what settings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from calibration.online import Settings
from service.config import Config
from service.errors import BadInputError
from service.intake import remote_write
from service.intake.labelled import Key, Series, Written, named, without
from service.memo import Memo
from service.observations import (
    COUNTERS,
    Batches,
    Scrape,
    group_key,
    grouped,
    is_group,
    stream_name,
)
from service.pacing import paced
from service.store.elections import STANDBY, TOOK_OVER, Candidate, Elections

# Watching these would let an alarm cause the next.
_OWN = ("tocsin_", "tocsin:", "ALERTS")
_REMEMBERED = 200_000
# The labels that tell one scraped target from another. Cortex and Mimir name a pair by the first.
_TARGET = ("cluster", "job", "instance")


class Route(NamedTuple):
    """A series' name, whether it is a stream of its `own`, and its group's key; or why it is dropped.

    If it comes from one of several replicas, it is taken only while that `candidate` is elected.
    """

    name: str = ""
    own: bool = False
    group: str = ""
    reason: str = ""
    candidate: Candidate | None = None


_OTHER_REPLICA = Route(reason="other_replica")


class Routed(NamedTuple):
    """What streams and groups were sent, a series that leads to each, and values dropped by reason."""

    streams: Batches
    groups: dict[str, Scrape]
    keys: dict[str, Key]
    dropped: Counter[str]


def _places(words: tuple[str, ...]) -> Iterable[tuple[str, Sequence[int]]]:
    """Where each word stands, but for the empty one."""
    if words.count(words[0]) == len(words):
        return [(words[0], range(len(words)))] if words[0] else []
    found = defaultdict(list)
    for i, word in enumerate(words):
        found[word].append(i)
    found.pop("", None)
    return found.items()


class Selection:
    """Prometheus sends the same series all day, so each is decided once."""

    def __init__(self, config: Config, elections: Elections) -> None:
        self._config, self._elections = config, elections
        copies = 2 if config.replica_label else 1
        self._known = Memo[Key, Route](copies * max(_REMEMBERED, config.limits.streams))
        self.warned = False

    async def routed(self, written: Written) -> Routed:
        routes = await self._routes(written.keys)
        if self._config.replica_label:
            routes, written = await self._elected(routes, written)
        keys, owners, values, times, ended = written
        if not routes:
            return Routed(grouped([], values, times), {}, {}, Counter())
        names, own, groups, reasons, _ = zip(*routes, strict=True)
        mine, gone = np.array(own)[owners], [names[i] for i in ended if own[i]]
        batches = grouped(
            [names[i] for i in owners[mine].tolist()], values[mine], times[mine], gone
        )
        found = Routed(
            batches, {}, dict(zip(names, keys, strict=True)) if batches else {}, Counter()
        )
        for reason, series in _places(reasons):
            found.dropped[reason] = int(np.isin(owners, series).sum())
        samples = np.bincount(owners, minlength=len(keys))
        samples[ended] += 1
        if not samples.all():  # as of a native histogram, which must take no place in a group
            groups = tuple(g if n else "" for g, n in zip(groups, samples.tolist(), strict=True))
        for group, series in _places(groups):
            places = np.full(len(keys), -1)
            places[series] = np.arange(len(series))
            mine, stale = places[owners] >= 0, [int(places[i]) for i in ended if places[i] >= 0]
            members = names if len(series) == len(names) else [names[i] for i in series]
            found.groups[group] = Scrape(
                members, places[owners[mine]], values[mine], times[mine], stale
            )
            found.keys[group] = keys[series[0]]
        return found

    async def _routes(self, keys: list[Key]) -> list[Route]:
        known = list(map(self._known.get, keys))
        if None in known:
            async for i in paced([i for i, route in enumerate(known) if route is None]):
                try:
                    known[i] = self._known.keep(keys[i], self.route(remote_write.identify(keys[i])))
                except BadInputError:  # it may be of any size, so it is not kept
                    known[i] = Route(reason="invalid")
        return known  # type: ignore[return-value]

    async def _elected(self, routes: list[Route], written: Written) -> tuple[list[Route], Written]:
        """With a standby's series dropped, and a gap before a stream's first sample from a new replica.

        A counter has no rate across that gap, since the two replicas' totals need not agree.
        """
        candidates = [route.candidate for route in routes]
        standing = await self._elections.heard(list(dict.fromkeys(filter(None, candidates))))
        standings = [each and standing[each] for each in candidates]
        routes = [
            _OTHER_REPLICA if each == STANDBY else route
            for route, each in zip(routes, standings, strict=True)
        ]
        if TOOK_OVER not in standing.values():
            return routes, written
        keys, owners, values, times, ended = written
        changed = [i for i, s in enumerate(standings) if s == TOOK_OVER and not routes[i].group]
        series, firsts = np.unique(owners, return_index=True)
        gaps = firsts[np.isin(series, changed)]
        return routes, Written(
            keys,
            np.insert(owners, gaps, owners[gaps]),
            np.insert(values, gaps, np.nan),
            np.insert(times, gaps, times[gaps]),
            ended,
        )

    def route(self, sent: Series) -> Route:
        series = without(sent, self._config.replica_label)
        if stream_name(series.name).startswith(_OWN):
            return Route(reason="own_metric")
        own, pattern = self._own_settings(series) is not None, self._config.group_for(*series)
        if pattern is None and not own:
            return Route(series.name, reason="not_selected")
        # No label need say which pair a series is from, so each stream has its own election. A group's
        # members have one for each target, whose samples must keep their common timestamp.
        group, subject = "", series.name
        if pattern is not None:
            name = named({label: series.labels[label] for label in pattern.by}).name
            own, group = own and pattern.members_alarm, group_key(stream_name(name))
            subject = repr([group, *map(series.labels.get, _TARGET)])
        replica = sent.labels.get(self._config.replica_label or "")
        return Route(
            series.name, own, group, "", Candidate.of(subject, replica) if replica else None
        )

    def origin(self, name: str, series: Series) -> tuple[dict[str, str], Settings | None]:
        """The labels and settings with which a series starts its stream, or its group."""
        series = without(series, self._config.replica_label)
        if is_group(name) and (pattern := self._config.group_for(*series)):
            return {label: series.labels[label] for label in pattern.by}, pattern.settings[False]
        return series.labels, self._own_settings(series)

    def _own_settings(self, series: Series) -> Settings | None:
        counter = series.labels.get("__name__", "").endswith(COUNTERS)
        return self._config.settings_for(series.name, series.labels, counter)
