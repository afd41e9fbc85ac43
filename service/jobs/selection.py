"""Which stream or group each labelled series goes to, and with what settings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibration.online import Settings
from service.config import Config
from service.errors import BadInputError
from service.intake.labelled import (
    PROMETHEUS,
    Key,
    Protocol,
    Sender,
    Series,
    Written,
    named,
    without,
)
from service.memo import Memo
from service.observations import (
    COUNTERS,
    Batch,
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


_OTHER_REPLICA, _INVALID = Route(reason="other_replica"), Route(reason="invalid")


class Routed(NamedTuple):
    """What streams and groups were sent, a series that leads to each, values dropped by reason, and
    each series' route."""

    streams: Mapping[str, Batch]
    groups: dict[str, Scrape]
    keys: dict[str, Key]
    dropped: Counter[str]
    routes: list[Route]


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
    """A sender sends the same series all day, so each is decided once."""

    def __init__(self, config: Config, elections: Elections) -> None:
        self._config, self._elections = config, elections
        copies = 2 if config.replica_label else 1
        self._known = Memo[Key, Route](copies * max(_REMEMBERED, config.limits.streams))
        self.warned = False

    async def routed(self, written: Written) -> Routed:
        routes = await self.routes(written.keys, written.protocol)
        if self._replica_label(written.protocol.sender):
            routes, written = await self._elected(routes, written)
        keys, owners, values, times, ended, _ = written
        if not routes:
            return Routed(grouped([], values, times), {}, {}, Counter(), routes)
        names, own, groups, reasons, _ = zip(*routes, strict=True)
        mine, gone = np.array(own)[owners], [names[i] for i in ended if own[i]]
        batches = grouped(
            [names[i] for i in owners[mine].tolist()], values[mine], times[mine], gone
        )
        found = Routed(
            batches, {}, dict(zip(names, keys, strict=True)) if batches else {}, Counter(), routes
        )
        for reason, series in _places(reasons):
            found.dropped[reason] = int(np.isin(owners, series).sum())
        samples = np.bincount(owners, minlength=len(keys))
        samples[ended] += 1
        if not samples.all():  # as of a native histogram, which must take no place in a group
            groups = tuple(g if n else "" for g, n in zip(groups, samples.tolist(), strict=True))
        if not any(groups):
            return found
        if groups.count(groups[0]) == len(groups):
            found.groups[groups[0]] = Scrape(names, owners, values, times, ended)
            found.keys[groups[0]] = keys[0]
            return found
        # One sort finds every group's samples, so that many groups cost no more than a few.
        members, stale_series = dict(_places(groups)), set(ended)
        numbers, places = np.full(len(keys), -1), np.empty(len(keys), np.intp)
        for number, series in enumerate(members.values()):
            numbers[series], places[series] = number, np.arange(len(series))
        order = np.argsort(numbers[owners], kind="stable")
        bounds = np.searchsorted(numbers[owners[order]], np.arange(len(members) + 1))
        for number, (group, series) in enumerate(members.items()):
            its = order[bounds[number] : bounds[number + 1]]
            stale = [place for place, i in enumerate(series) if i in stale_series] if ended else []
            found.groups[group] = Scrape(
                [names[i] for i in series], places[owners[its]], values[its], times[its], stale
            )
            found.keys[group] = keys[series[0]]
        return found

    async def routes(self, keys: list[Key], protocol: Protocol) -> list[Route]:
        known = list(map(self._known.get, keys))
        if None in known:
            async for i in paced([i for i, route in enumerate(known) if route is None]):
                try:
                    route = self.route(protocol.identify(keys[i]), protocol.sender)
                    known[i] = self._known.keep(keys[i], route)
                except BadInputError:  # it may be of any size, so it is not kept
                    known[i] = _INVALID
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
        _, owners, values, times, *_ = written
        changed = [i for i, s in enumerate(standings) if s == TOOK_OVER and not routes[i].group]
        series, firsts = np.unique(owners, return_index=True)
        gaps = firsts[np.isin(series, changed)]
        return routes, written._replace(
            owners=np.insert(owners, gaps, owners[gaps]),
            values=np.insert(values, gaps, np.nan),
            times=np.insert(times, gaps, times[gaps]),
        )

    def route(self, sent: Series, sender: Sender = PROMETHEUS) -> Route:
        series = without(sent, self._replica_label(sender))
        if stream_name(series.name).startswith(_OWN):
            return Route(reason="own_metric")
        own = self._config.settings_for(*series, False) is not None
        pattern = self._config.group_for(*series)
        if pattern is None and not own:
            return Route(series.name, reason="not_selected")
        # No label need say which pair a series is from, so each stream has its own election. A group's
        # members have one for each target, whose samples must keep their common timestamp.
        group, subject = "", series.name
        if pattern is not None:
            name = named({label: series.labels[label] for label in pattern.by}).name
            own, group = own and pattern.members_alarm, group_key(stream_name(name))
            subject = repr([group, *map(series.labels.get, _TARGET)])
        replica = sent.labels.get(label) if (label := self._replica_label(sender)) else None
        return Route(
            series.name, own, group, "", Candidate.of(subject, replica) if replica else None
        )

    def origin(
        self, name: str, series: Series, sender: Sender = PROMETHEUS
    ) -> tuple[dict[str, str], Settings | None]:
        """The labels and settings with which a series starts its stream, or its group."""
        series = without(series, self._replica_label(sender))
        if is_group(name) and (pattern := self._config.group_for(*series)):
            return {label: series.labels[label] for label in pattern.by}, pattern.settings[False]
        if sender.scrapes:
            counter = series.labels.get("__name__", "").endswith(COUNTERS)
            return series.labels, self._config.settings_for(*series, counter)
        settings = self._config.settings_for(*series, False)
        if settings and sender.typed:
            settings = settings.model_copy(update={"counter": False})
        # The label __name__ is what marks a stream as scraped.
        return {k: v for k, v in series.labels.items() if k != "__name__"}, settings

    def _replica_label(self, sender: Sender) -> str | None:
        return self._config.replica_label if sender.scrapes else None
