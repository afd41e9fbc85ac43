"""How two configurations differ. A field that is kept out of `repr` is a secret, and is only named."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pydantic import BaseModel

from service.config import Config, StreamPattern

_AT_START = ("host", "port", "workers", "data_dir", "redis_url")
_LIMITS_AT_START = ("cache_megabytes", "queued_calibrations")
_TABLES = {"sinks", "webhook", "alertmanager", "slack", "sources", "queries", "streams", "groups"}


def without_restart(old: Config, new: Config) -> tuple[dict[str, object], list[str]]:
    """The fields of `new`, but with old values where a change needs a restart; and which those are."""
    kept, limits = _changed(old, new, _AT_START), _changed(old.limits, new.limits, _LIMITS_AT_START)
    fields = new.model_dump() | kept | {"limits": new.limits.model_dump() | limits}
    return fields, [*kept, *(f"limits.{name}" for name in limits)]


def _changed(old: BaseModel, new: BaseModel, names: Iterable[str]) -> dict[str, object]:
    return {name: getattr(old, name) for name in names if getattr(old, name) != getattr(new, name)}


def between(old: Config, new: Config) -> list[str]:
    return [
        *_fields(old, new, {*_TABLES, "limits"}),
        *(f"limits.{each}" for each in _fields(old.limits, new.limits)),
        *_tables("sink", *({s.name: s for s in c.all_sinks} for c in (old, new))),
        *_tables("source", *({s.name: s for s in c.sources} for c in (old, new))),
        *_tables("query", *({q.name: q for q in c.queries} for c in (old, new))),
        *(
            f"query {query.name}: its streams are deleted, and it is taught afresh"
            for query in new.queries
            if any(q.name == query.name and q.fingerprint != query.fingerprint for q in old.queries)
        ),
        *_patterns("streams", old.streams, new.streams),
        *_patterns("groups", old.groups, new.groups),
    ]


def _patterns(kind: str, *both: Sequence[StreamPattern]) -> Iterator[str]:
    """A pattern is known by what it covers."""
    old, new = named = [dict[str, BaseModel](), dict[str, BaseModel]()]
    for found, patterns in zip(named, both, strict=True):
        seen = Counter[str]()
        for pattern in patterns:
            covers = pattern.model_dump(mode="json", include={"match", "labels", "selector", "by"})
            name = json.dumps({k: v for k, v in covers.items() if v}, ensure_ascii=False)
            seen[name] += 1
            found[name + f" ({seen[name]})" * (seen[name] > 1)] = pattern
    yield from _tables(kind, old, new)
    if [name for name in old if name in new] != [name for name in new if name in old]:
        yield f"{kind}: the patterns are in another order"


def _tables(kind: str, *both: Mapping[str, BaseModel]) -> Iterator[str]:
    old, new = both
    yield from (f"{kind} {name}: removed" for name in old if name not in new)
    for name, table in new.items():
        changes = _fields(old[name], table) if name in old else ["added"]
        yield from (f"{kind} {name}: {each}" for each in changes)


def _fields(old: BaseModel, new: BaseModel, apart: set[str] | None = None) -> Iterator[str]:
    before, after = (each.model_dump(mode="json", exclude=apart) for each in (old, new))
    secrets = {name for name, field in type(new).model_fields.items() if not field.repr}
    for name in before | after:
        if before.get(name) != after.get(name):
            was, now = (
                "unset" if each.get(name) is None else json.dumps(each[name], ensure_ascii=False)
                for each in (before, after)
            )
            yield f"{name} changed" if name in secrets else f"{name} from {was} to {now}"
