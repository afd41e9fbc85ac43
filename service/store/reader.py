"""Reading streams and their alarms."""

import heapq
from dataclasses import dataclass
from itertools import groupby, islice
from typing import NamedTuple

from calibration.formats import FORMAT, RECORD_SIZE
from calibration.online import Detector, Encoded, Json, Model, Settings, Status, Stream
from service.errors import NotFoundError
from service.observations import is_group, title
from service.pacing import paced
from service.store import batch, codec, keys
from service.store.connection import Connection, Script

_SUMMARIES, _SEARCH = Script("summaries", "no-writes"), Script("search", "no-writes")
# Streams or alarms read in one call, so that a long list does not hold up Redis.
_AT_ONCE = 100
# Groups whose members are searched for one page, since each group must be read.
_GROUPS_SEARCHED = 1000


class Summary(NamedTuple):
    stream: Stream
    baseline: float | None


@dataclass(frozen=True)
class Raw:
    """A detector as it stood at one moment, with all but its stream still as Redis has it. Decoding that
    takes milliseconds. The history and the log are empty unless asked for."""

    stream: Stream
    settings: bytes
    fit: Encoded
    history: bytes
    rows: list[bytes]
    log: list[bytes]

    def decoded(self) -> Detector:
        calibration, *learnt = self.fit
        found = codec.load_calibration(calibration) if calibration else None
        alarms = zip(map(int, self.log[::2]), map(codec.load_alarm, self.log[1::2]), strict=True)
        return Detector(
            self.stream,
            codec.load_settings(self.settings),
            Model(found, *map(codec.load_bytes, learnt)),
            bytearray(self.history),
            self.rows,
            dict(alarms),
        )


def _holds(name: str, words: list[str]) -> bool:
    folded = name.casefold()
    return all(word in folded for word in words)


def unknown(name: str) -> NotFoundError:
    kind = "group" if is_group(name) else "stream"
    return NotFoundError(
        f"There is no {kind} {title(name)!r}. Calibrate it first, or check its name."
    )


@dataclass(frozen=True)
class Reader:
    connection: Connection

    async def whole(self, name: str, history: bool = False, log: bool = False) -> Detector:
        return (await self.raw(name, history, log)).decoded()

    async def raw(self, name: str, history: bool = False, log: bool = False) -> Raw:
        shard = keys.shard_of(name)
        fields: tuple[str, ...] = ("format", "profile", "state", "settings", "calibration")
        fields += ("memory", "scenes") * history
        commands = [
            (shard, "HMGET", keys.stream(shard, name), *fields),
            (shard, "LRANGE", keys.history(shard, name), *((0, -1) if history else (1, 0))),
            (shard, "LRANGE", keys.rows(shard, name), *((0, -1) if history else (1, 0))),
            (shard, "HGETALL", keys.log(shard, name if log else "")),
        ]
        found, chunks, rows, alarms = await batch.run(self.connection, commands)
        version, profile, state, settings, *fit = found
        if profile is None:
            raise unknown(name)
        codec.check(version, f"Stream {name!r}")
        stream = codec.load_stream(version, profile, state)
        encoded = Encoded(*(part or b"" for part in fit))
        return Raw(stream, settings, encoded, b"".join(chunks), rows, alarms)

    async def settings(self, name: str) -> Settings:
        return codec.load_settings((await self.raw(name)).settings)

    async def summary(self, name: str) -> Summary:
        found = await self.summaries([name])
        # `raw` raises the reason why there is none, unless the stream has only just begun.
        return found[0] if found else Summary((await self.raw(name)).stream, None)

    async def summaries(self, names: list[str]) -> list[Summary]:
        """Those of the streams that exist and can be read, in the order given."""
        found: dict[int, Summary] = {}
        for group in await self.connection.by_partition([keys.shard_of(n) for n in names]):
            for start in range(0, len(group), _AT_ONCE):
                part = group[start : start + _AT_ONCE]
                places = [
                    key(keys.shard_of(names[i]), names[i])
                    for i in part
                    for key in (keys.stream, keys.history)
                ]
                replies = await self.connection.run(_SUMMARIES, places, RECORD_SIZE)
                async for i, (version, profile, state, last) in paced(
                    zip(part, replies, strict=True)
                ):
                    if version and version.isdigit() and int(version) <= FORMAT:
                        stream = codec.load_stream(version, profile, state, whole=False)
                        found[i] = Summary(stream, stream.baseline(last))
        return [found[i] for i in sorted(found)]

    async def names(
        self,
        limit: int,
        after: str = "",
        status: Status | None = None,
        text: str = "",
        groups: bool = False,
        members: bool = False,
    ) -> tuple[list[str], str | None]:
        """A page of names, those in alarm first, and the cursor for the next page.

        Each holds all the words of `text`, in any case. With `members`, a member's name may hold them.
        """
        codes = codec.codes(groups)
        first, last = (
            (0, -1) if status is None else (place := codec.STATUSES.index(status), place + 1)
        )
        start, end = f"({max(after, codes[first])}", f"({codes[last]}"
        if words := text.casefold().split():
            # One shard at a time, so that commits get their turn at Redis.
            parts = [
                await self._search(s, start, end, words, limit + 1) for s in range(keys.SHARDS)
            ]
            parts += [await self._by_member(start, end, words)] if members else []
        else:
            parts = [await self._entries(start, end, limit + 1)]
        entries = [entry for entry, _ in islice(groupby(heapq.merge(*parts)), limit + 1)]
        following = entries[limit - 1].decode() if len(entries) > limit > 0 else None
        return [entry[1:].decode() for entry in entries[:limit]], following

    async def troubled(self, limit: int, after: str) -> tuple[list[str], str | None]:
        """A page of the names of streams that have a problem, and the cursor for the next."""
        span = (f"({after}" if after else "-", "+", "BYLEX", "LIMIT", 0, limit + 1)
        commands = [(shard, "ZRANGE", keys.troubled(shard), *span) for shard in range(keys.SHARDS)]
        merged = heapq.merge(*await batch.run(self.connection, commands))
        names = [name.decode() for name in islice(merged, limit + 1)]
        return names[:limit], names[limit - 1] if len(names) > limit else None

    async def _entries(self, start: str, end: str, limit: int) -> list[bytes]:
        commands = [
            (shard, "ZRANGE", keys.index(shard), start, end, "BYLEX", "LIMIT", 0, limit)
            for shard in range(keys.SHARDS)
        ]
        return list(islice(heapq.merge(*await batch.run(self.connection, commands)), limit))

    async def _by_member(self, start: str, end: str, words: list[str]) -> list[bytes]:
        entries = {e[1:].decode(): e for e in await self._entries(start, end, _GROUPS_SEARCHED)}
        profiles = (each.stream.profile for each in await self.summaries(list(entries)))
        return [
            entries[profile.name]
            async for profile in paced(profiles)
            if any(_holds(f"{profile.name} {member}", words) for member in profile.members)
        ]

    async def _search(
        self, shard: int, start: str, end: str, words: list[str], limit: int
    ) -> list[bytes]:
        found: list[bytes] = []
        while True:
            more, last = await self.connection.run(
                _SEARCH, [keys.index(shard)], start, end, limit, *words
            )
            found += [entry for entry in more if _holds(entry[1:].decode(), words)]
            if len(found) >= limit or not last:
                return found
            start = f"({last.decode()}"

    async def alarm(self, identity: str) -> tuple[str, Json]:
        """The stream that raised an alarm, and the alarm."""
        epoch, _, number = identity.rpartition("-")
        commands = [(shard, "HGET", keys.epochs(shard), epoch) for shard in range(keys.SHARDS)]
        for name in (each.decode() for each in await batch.run(self.connection, commands) if each):
            found = await self.connection.command(
                "HGET", keys.log(keys.shard_of(name), name), number
            )
            if found and (alarm := codec.load_alarm(found))["id"] == identity:
                return name, alarm
        raise NotFoundError(
            f"There is no alarm {identity[:60]!r}. /v1/alarms lists those that are kept."
        )

    async def alarms_of(
        self, name: str, limit: int, after: int | None, newest: bool
    ) -> tuple[list[Json], int | None]:
        """A page of a stream's alarms, and the number of its last if there are more."""
        shard, count = keys.shard_of(name), (await self.summary(name)).stream.profile.alarms.count
        first = count - await self.connection.command("HLEN", keys.log(shard, name))
        if newest:
            numbers = range(min(count, count if after is None else after) - 1, first - 1, -1)
        else:
            numbers = range(max(first, 0 if after is None else after + 1), count)
        page = numbers[:limit]
        found = await self.connection.command("HMGET", keys.log(shard, name), *page) if page else []
        last = page[-1] if len(numbers) > limit else None
        return [codec.load_alarm(alarm) for alarm in found if alarm], last

    async def alarms(self, limit: int, after: str, newest: bool) -> tuple[list[Json], str | None]:
        """A page of all streams' alarms by when they were raised, and the cursor for the next."""
        found: list[Json] = []
        while True:
            start = f"({after}" if after else "+" if newest else "-"
            span = (start, "-", "BYLEX", "REV") if newest else (start, "+", "BYLEX")
            commands = [
                (shard, "ZRANGE", keys.alarms(shard), *span, "LIMIT", 0, max(limit, _AT_ONCE) + 1)
                for shard in range(keys.SHARDS)
            ]
            merged = heapq.merge(*await batch.run(self.connection, commands), reverse=newest)
            entries = [entry.decode() for entry in merged]
            stretch = entries[: max(limit, _AT_ONCE) + 1]
            for entry, alarm in zip(stretch, await self._alarms_at(stretch), strict=True):
                if alarm and len(found) == limit:
                    return found, after
                found += [alarm] if alarm else []
                after = entry
            if len(entries) <= max(limit, _AT_ONCE):
                return found, None

    async def _alarms_at(self, entries: list[str]) -> list[Json | None]:
        """The alarms that entries name. One may have gone with its stream, or from its log."""
        parts = [entry.split("|", 2) for entry in entries]
        commands = [
            (keys.shard_of(name), "HGET", keys.log(keys.shard_of(name), name), int(number))
            for _, number, name in parts
        ]
        alarms = [
            codec.load_alarm(data) if data else None
            for data in await batch.run(self.connection, commands)
        ]
        return [
            alarm if alarm and codec.alarm_listing(name, int(number), alarm) == entry else None
            for alarm, entry, (_, number, name) in zip(alarms, entries, parts, strict=True)
        ]
