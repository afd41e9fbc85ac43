"""The operator's configuration: a TOML file, under environment variables, under flags."""

import ipaddress
import os
import tomllib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    ValidationError,
    model_validator,
)

from calibration import CalibrationError
from calibration.online import Settings, for_group
from calibration.terms.quantities import seconds
from calibration.terms.spec import Duration, Strict, explain
from service.config.fields import (
    HttpUrl,
    Secret,
    Token,
    url,
)
from service.config.lines import MisplacedError, line_of, place_of
from service.config.sinks import Sink as Sink
from service.config.watching import (
    GroupPattern as GroupPattern,
    Query as Query,
    Source as Source,
    StreamPattern as StreamPattern,
)
from service.errors import SetupError, as_bad_input
from service.observations import is_group, title

# The environment variables that hold secrets, which no flag takes since flags show in `ps`.
SECRETS = {
    "token": "TOCSIN_TOKEN",
    "ingest_token": "TOCSIN_INGEST_TOKEN",
    "read_token": "TOCSIN_READ_TOKEN",
    "webhook_secret": "TOCSIN_WEBHOOK_SECRET",
    "prometheus_token": "TOCSIN_PROMETHEUS_TOKEN",
}


# All that a replay needs of a file. The rest may name secrets that only the service is given.
_WATCHING = ("self_calibrate", "streams", "groups", "group_by", "queries", "prometheus")


class Limits(Strict):
    streams: int = Field(200_000, ge=1)
    remote_write_streams: int = Field(10_000, ge=0)
    query_series: int = Field(1000, ge=1)
    metrics_streams: int = Field(1000, ge=0)
    queued_calibrations: int = Field(16, ge=1)
    failed_kept: int = Field(2000, ge=1)
    alarms_kept: int = Field(10_000, ge=1)
    cache_megabytes: int = Field(768, ge=1)
    idempotency: Duration = "24h"
    give_up: Duration = "3d"
    remote_write_stale: Duration = "5m"
    remote_write_idle: Duration = "1h"
    remote_write_expire: Duration = "3d"


_EVERYTHING = StreamPattern()


class Config(Strict):
    host: str = "127.0.0.1"
    port: int = Field(8080, ge=1, le=65535)
    workers: int = Field(1, ge=1, le=256)
    data_dir: Path | None = None
    redis_url: Annotated[str, url(("redis", "rediss", "unix"))] | None = Field(None, repr=False)
    public_url: HttpUrl | None = None
    allowed_hosts: list[str] = []
    allow_unauthenticated: bool = False
    self_calibrate: bool = True
    token: Token | None = Field(None, repr=False)
    ingest_token: Token | None = Field(None, repr=False)
    read_token: Token | None = Field(None, repr=False)
    webhook_secret: Secret | None = Field(None, repr=False)
    webhook: list[HttpUrl] = Field([], repr=False)
    alertmanager: list[HttpUrl] = Field([], repr=False)
    slack: list[HttpUrl] = Field([], repr=False)
    sinks: list[Sink] = []
    prometheus: HttpUrl | None = Field(None, repr=False)
    prometheus_token: Token | None = Field(None, repr=False)
    sources: list[Source] = []
    queries: list[Query] = []
    streams: list[StreamPattern] = []
    groups: list[GroupPattern] = []
    group_by: list[Annotated[str, Field(min_length=1)]] = Field([], max_length=16)
    replica_label: str | None = Field(None, min_length=1)
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.data_dir and self.redis_url:
            message = "give --data-dir for the embedded server, or --redis-url, not both"
            raise MisplacedError(message, "redis_url")
        if not (self.guarded or self.allow_unauthenticated or is_loopback(self.host)):
            raise MisplacedError(
                f"with no token, anyone who reaches {self.host} could change streams. Set "
                "TOCSIN_TOKEN, or pass --allow-unauthenticated if the network is trusted",
                "host",
            )
        if (twice := _repeated([sink.name for sink in self.all_sinks])) is not None:
            message = "two sinks have the same name or URL; give each its own name"
            plain = len(self.all_sinks) - len(self.sinks)
            raise MisplacedError(message, "sinks", twice - plain, "name")
        naming = {"__name__", *(label for pattern in self.all_groups for label in pattern.by)}
        if self.replica_label in naming:
            message = "replica_label is dropped, so it cannot name a metric or a group"
            raise MisplacedError(message, "replica_label")
        for kind, tables in (("sources", self.sources), ("queries", self.queries)):
            if (twice := _repeated([each.name for each in tables])) is not None:
                message = f"two {kind} are named {tables[twice].name}; give each its own name"
                raise MisplacedError(message, kind, twice, "name")
        for place, query in enumerate(self.queries):
            try:
                self.source_of(query)
            except ValueError as error:
                raise MisplacedError(str(error), "queries", place, "source") from error
        return self

    @property
    def guarded(self) -> bool:
        return bool(self.token or self.ingest_token or self.read_token)

    @property
    def address(self) -> str:
        """The URL at which people reach the service, for links."""
        host = {"0.0.0.0": "localhost", "::": "localhost"}.get(self.host, self.host)
        own = f"http://{f'[{host}]' if ':' in host else host}:{self.port}"
        return (self.public_url or own).rstrip("/")

    @cached_property
    def all_sinks(self) -> list[Sink]:
        plain = [
            Sink.model_validate({"type": kind, "url": url})
            for kind in ("webhook", "alertmanager", "slack")
            for url in dict.fromkeys(getattr(self, kind))
        ]
        return [
            sink.model_copy(update={"secret": sink.secret or self.webhook_secret})
            for sink in [*plain, *self.sinks]
        ]

    def source_of(self, query: Query) -> Source:
        """The one that it names; or else that of --prometheus, or the only one."""
        if query.source is None and self.prometheus:
            return Source(url=self.prometheus, token=self.prometheus_token)
        found = [each for each in self.sources if query.source in (None, each.name)]
        if len(found) == 1:
            return found[0]
        if not self.sources and query.source is None:
            raise ValueError(f"query {query.name} has no source; add [[sources]], or --prometheus")
        names = ", ".join(each.name for each in self.sources) or "there are none"
        raise ValueError(f"give query {query.name} a source that is among [[sources]] ({names})")

    @cached_property
    def named_queries(self) -> dict[str, Query]:
        return {query.name: query for query in self.queries}

    @cached_property
    def all_groups(self) -> list[GroupPattern]:
        return self.groups + ([GroupPattern(by=self.group_by)] if self.group_by else [])

    @property
    def shared_periods(self) -> dict[str, float]:
        """By pool, the seconds in which its streams together may raise one false alarm."""
        chosen = (each.settings[False] for each in (*self.streams, *self.all_groups, *self.queries))
        return {
            s.pool: seconds(s.false_alarm.every) for s in chosen if s.pool and s.false_alarm.every
        }

    def pattern_for(self, name: str, labels: dict[str, str]) -> StreamPattern | None:
        return next((pattern for pattern in self.streams if pattern.covers(name, labels)), None)

    def group_for(self, name: str, labels: dict[str, str]) -> GroupPattern | None:
        """The pattern by which a series joins a group. One that a stream pattern ignores joins none."""
        own = self.pattern_for(name, labels)
        found = next((pattern for pattern in self.all_groups if pattern.covers(name, labels)), None)
        return None if found is None or found.ignore or (own and own.ignore) else found

    def settings_for(self, name: str, labels: dict[str, str], counter: bool) -> Settings | None:
        """The settings with which an unknown stream starts, or None if it may not."""
        pattern = self.pattern_for(title(name), labels)
        if pattern is None and self.self_calibrate:
            pattern = _EVERYTHING
        if pattern is None or pattern.ignore:
            return None
        if not is_group(name):
            return pattern.settings[counter]
        with as_bad_input(CalibrationError):
            return for_group(pattern.settings[False])


def _repeated(names: list[str]) -> int | None:
    """The place of the first name that has come before."""
    return next((place for place, name in enumerate(names) if names.index(name) < place), None)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def load(file: Path | None, flags: dict[str, Any], serving: bool = True) -> Config:
    """The configuration from a file, the secrets in the environment, and the flags that were given.

    Unless it is for `serving`, only what is watched is read.
    """
    return parse(read(file) if file else "", str(file), flags, serving)


def read(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig")
    except OSError as error:
        raise SetupError(f"{file} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise SetupError(f"{file} is not valid TOML in UTF-8: see line {line}.") from None


def parse(text: str, file: str, flags: dict[str, Any], serving: bool = True) -> Config:
    """As `load`, from the text of a `file`."""
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        last = f"line {len(text.splitlines())}, the end"
        cause = str(error).replace("end of document", last)
        raise SetupError(f"{file} is not valid TOML in UTF-8: {cause}.") from None
    if not serving:
        wanted = (*_WATCHING, "sources") if flags.get("queries") != [] else _WATCHING
        fields = {k: v for k, v in fields.items() if k in wanted}
    if "data_dir" in flags or "redis_url" in flags:
        fields = {k: v for k, v in fields.items() if k not in ("data_dir", "redis_url")}
    secrets = {
        field: os.environ[name].strip() for field, name in SECRETS.items() if os.environ.get(name)
    }
    return checked(fields, secrets | flags, text, file)


def checked(
    fields: dict[str, Any], over: dict[str, Any] | None = None, text: str = "", file: str = ""
) -> Config:
    """A fault names its line in the `text`, unless it is in what was put `over` the file's fields."""
    over = over or {}
    try:
        return Config.model_validate(fields | over)
    except ValidationError as error:
        place = place_of(error)
        line = None if place[0] in over else line_of(text, place)
        where = f"{file}, line {line}: " if line else ""
        raise SetupError(f"The configuration is not valid: {where}{explain(error)}.") from None
