"""Where a stream's settings come from, and what they come to under a user's edits."""

import contextlib
import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from calibration import CalibrationError, online
from calibration.online import Json, Profile, Settings, Source, Stream
from service.config import Config, GroupPattern
from service.observations import title

_DEFAULTS = online.self_calibrating({})
_LABEL = re.compile(r'("(?:\\.|[^"\\])*"|[^{,="]+)=("(?:\\.|[^"\\])*")')


class Given(NamedTuple):
    source: Source
    settings: Settings


def given(config: Config, profile: Profile) -> Given | None:
    """What the configuration says of a stream or a group. None if it has no say."""
    # A user's calibration leaves any shared level, so one that has a share only looks like theirs.
    if profile.source == "calibration" and not profile.pool:
        return None
    name = title(profile.name)
    query = config.named_queries.get(name.partition("{")[0])
    if query and profile.remote and not profile.scraped and bool(query.across) == profile.is_group:
        return Given("query", query.settings[False])
    if profile.source == "query":
        return None
    if profile.is_group and profile.labels:
        group = _group_pattern(config, profile)
        return Given("file", group.settings[False]) if group else None
    labels = _labels(name) | profile.labels if profile.labels or profile.remote else {}
    if pattern := config.pattern_for(name, labels):
        return None if pattern.ignore else Given("file", pattern.settings[False])
    was_the_files = profile.source == "file" or profile.pool
    return Given("default", _DEFAULTS) if was_the_files and config.self_calibrate else None


def _group_pattern(config: Config, profile: Profile) -> GroupPattern | None:
    """The first that has the group's labels and covers one of its members."""
    alike = [p for p in config.all_groups if set(p.by) == set(profile.labels) and not p.ignore]
    if not any(profile.members):
        return alike[0] if len(alike) == 1 else None
    for pattern in alike:
        if any(pattern.covers(m, _labels(m) | profile.labels) for m in profile.members if m):
            return pattern
    return None


def _labels(series: str) -> dict[str, str]:
    """The labels that a name holds. No others are kept of a member, or of some senders' metrics."""
    metric, _, rest = series.partition("{")
    found = {"__name__": metric}
    for label, value in _LABEL.findall(rest):
        with contextlib.suppress(ValueError):
            found[label.strip('"')] = json.loads(value, strict=False)
    return found


def defaults(profile: Profile) -> Settings:
    return Settings() if profile.source == "calibration" else _DEFAULTS


def fields_of(settings: Settings, names: Iterable[str]) -> Json:
    return settings.model_dump(mode="json", include=set(names))


def combined(profile: Profile, old: Settings, base: Settings, edits: Json) -> Settings:
    """A source's settings under a user's edits. A stream with a level of its own shares none."""
    # Unless it is stated, this was found from the series when the stream began.
    found = {"counter": old.counter} if base.counter is None else {}
    new = base.model_copy(update=found)
    if edits:
        stated = new.model_dump(mode="json", exclude_defaults=True, exclude={"pool"})
        new = online.parse_settings(stated | edits)
        shares = new.adapt and "false_alarm" not in edits
        new = new.model_copy(update={"pool": base.pool * shares})
    return online.for_group(new) if profile.is_group else new


def started(
    config: Config, stream: Stream, settings: Settings, now: float
) -> tuple[Stream, Settings]:
    """A new stream under the configuration as it is now, which may be newer than its request."""
    profile = stream.profile
    source: Source = "file" if profile.is_group and profile.labels else "default"
    if found := given(config, profile):
        with contextlib.suppress(CalibrationError):
            source, settings = found.source, combined(profile, settings, found.settings, {})
    fresh = online.start(profile.name, profile.epoch, profile.labels, settings, now, source)
    return _with(fresh, remote=profile.remote), settings


def taught(config: Config, stream: Stream) -> Stream:
    """A stream that was made from its past, with its source."""
    found = given(config, stream.profile)
    return _with(stream, source=found.source) if found else stream


def imported(config: Config, stream: Stream, settings: Settings) -> Stream:
    """An import is a user's act, so whatever it has that the file does not say counts as their edit."""
    if (found := given(config, stream.profile)) is None:
        return stream
    base = found.settings
    with contextlib.suppress(CalibrationError):
        base = combined(stream.profile, settings, base, {})
    own = {name for name, value in settings if value != getattr(base, name)} - {"pool"}
    return _with(stream, edited=tuple(sorted({*stream.profile.edited, *own})))


def _with(stream: Stream, **changes: Any) -> Stream:
    return Stream(replace(stream.profile, **changes), stream.state, stream.program)
