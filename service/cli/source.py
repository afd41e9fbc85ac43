"""Reading the past from a Prometheus, in pieces that keep within its limits."""

import math
import os
import random
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar
from urllib.parse import urlsplit

import click
import httpx
import numpy as np
import yaml

from calibration.terms.quantities import seconds
from service import headers
from service.cli import work
from service.errors import BadInputError, SetupError, TocsinError, TooLargeError
from service.intake import answers, ranges, remote_write, results, times
from service.intake.answers import Reply, Samples
from service.intake.remote_write import Series
from service.intake.results import Result
from service.observations import Batch

T = TypeVar("T")

# Raw samples are asked for a week of minutes at a time, and fewer if the server finds that too much.
_RAW_MINUTES = 7 * 1440
USUAL_SINCE, USUAL_STEP = "28d", "1m"
_TIMEOUT_SECONDS = 180.0
# How often a request is tried, by its trouble. Waits double, and a Retry-After can make them longer.
_TRIES: dict[type, int] = {
    SetupError: 3,
    answers.PartialError: 3,
    answers.BusyError: 7,
    answers.RateLimitedError: 100,
}
_FIRST_WAIT, _LONGEST_WAIT, _PATIENCE_SECONDS = 0.5, 30.0, 1800.0
# A past that lacks more than this share of what was asked for, and more than one scrape, is remarked on.
_SHORTFALL, _LONGEST_SCRAPE_SECONDS = 0.05, 600.0
_NAME = r"[a-zA-Z_:][\w:]*"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_SELECTOR = re.compile(rf"""{_NAME}|(?:{_NAME})?\s*\{{(?:[^}}"'`]|{_QUOTED})*\}}""")


def duration(text: str, flag: str) -> float:
    try:
        return seconds(text)
    except ValueError as error:
        raise BadInputError(f"{flag}: {error}.") from error


def is_selector(query: str) -> bool:
    """Whether a query only names series, so that their raw samples can be had."""
    return bool(_SELECTOR.fullmatch(query.strip()))


@cache
def client(process: int) -> httpx.Client:
    """One for each process, since a forked one must not share its parent's connections."""
    return httpx.Client(
        timeout=_TIMEOUT_SECONDS,
    )


@dataclass(frozen=True)
class Prometheus:
    """A server, and the time from `start` to `end` that is wanted of it. The URL may hold a password."""

    url: str = field(repr=False)
    headers: dict[str, str] = field(repr=False)
    start: float
    end: float

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and (parts.port or 1)
        except ValueError:
            valid = False
        if not valid:
            raise BadInputError("--prometheus must be a URL such as http://localhost:9090.")

    @classmethod
    def asked(
        cls,
        url: str,
        since: str | None,
        until: str | None,
        header: Sequence[str] = (),
        configured: dict[str, str] | None = None,
    ) -> "Prometheus":
        """A source that has `configured` headers is not sent TOCSIN_PROMETHEUS_TOKEN."""
        end = time.time() if until is None else times.from_texts([until], lambda _: "--until")[0]
        end = float(np.floor(end))
        if not all("=" in each for each in header):
            raise BadInputError("--header must be like NAME=VALUE.")
        token = os.environ.get("TOCSIN_PROMETHEUS_TOKEN", "").strip()
        given = {"authorization": f"Bearer {token}"} if token else {}
        given = given if configured is None else configured
        try:
            sent = headers.checked(given | dict(each.split("=", 1) for each in header))
        except ValueError as error:
            raise BadInputError(f"--header or TOCSIN_PROMETHEUS_TOKEN: {error}.") from None
        return cls(url, sent, end - duration(since or USUAL_SINCE, "--since"), end)

    def series(self, selector: str) -> list[Series]:
        asked = {"match[]": selector, "start": self.start, "end": self.end}
        listed = self._call("series", asked, partial(answers.data, shape=list[dict[str, str]]))
        found = sorted(map(remote_write.named, listed), key=lambda each: each.name)
        if not found:
            raise BadInputError(
                f"No series match {selector[:200]!r} in that time. Check --query and --since."
            )
        return found

    def raw(self, series: Series) -> Batch:
        """A series' samples as they were scraped."""
        selector = f"{{{','.join(remote_write.matcher(*pair) for pair in series.labels.items())}}}"

        def piece(first: int, last: int) -> list[Samples]:
            start, end = self.start + 60 * first, min(self.start + 60 * (last + 1), self.end)
            found = self.instant(f"{selector}[{round(1000 * (end - start))}ms]", end)
            return [each for each in found if each.labels == series.labels]

        minutes = math.ceil(round(self.end - self.start, 3) / 60)
        found = self._paged(piece, ranges.Pages(0, minutes - 1, _RAW_MINUTES))
        return Batch(found[0].values, found[0].times) if found else Batch(np.empty(0))

    def instant(self, query: str, moment: float) -> list[Samples]:
        return self._call("query", {"query": query, "time": moment}, answers.series)

    def evaluated(
        self, query: str, step: float, progress: Callable[[float], None], multiples: bool = False
    ) -> list[Samples]:
        """A query's series at every step from the start, or as the service takes them at its `multiples`."""
        if step < 0.001:
            raise BadInputError("--step must be at least 1ms.")
        step, origin = round(step, 3), 0.0 if multiples else self.start

        def piece(first: int, last: int) -> list[Samples]:
            progress((origin + first * step - self.start) / (self.end - self.start))
            asked = ranges.range_query(query, first, last, step, origin)
            return self._call("query_range", asked, answers.series)

        steps = math.ceil((self.start - origin) / step), math.floor((self.end - origin) / step)
        return self._paged(piece, ranges.Pages(*steps, ranges.MOST_POINTS))

    def watched(
        self, name: str, query: str, out_of: str | None, across: Sequence[str], step: float
    ) -> dict[str, Result]:
        """The streams or groups that a query makes. Series that make none are warned of.

        One with a `name` is a service's, and is evaluated at the same times as there.
        """
        with work.progress("Reading") as progress:
            counts = self.evaluated(query, step, progress, bool(name))
            totals = self.evaluated(out_of, step, progress, bool(name)) if out_of else None
        made = results.of(name, counts, totals, across)
        if not made.found:
            raise BadInputError(
                made.faults[0]
                if made.faults
                else f"{(out_of or query)[:200]!r} gives no samples in that time. Check the query "
                "and --since."
            )
        for fault in made.faults[:5]:
            click.echo(f"Warning: {fault}", err=True)
        return made.found

    def external_labels(self) -> tuple[dict[str, str], str]:
        """Those that remote write adds and queries leave out, and any reason to doubt its names even so."""
        try:
            told = self._call("status/config", None, partial(answers.data, shape=dict[str, str]))
            settings = yaml.safe_load(told["yaml"])
            labels = {
                str(k): str(v) for k, v in settings["global"].get("external_labels", {}).items()
            }
            relabels = any(
                "write_relabel_configs" in each for each in settings.get("remote_write", ())
            )
        except (TocsinError, LookupError, TypeError, yaml.YAMLError):
            return {}, "The server does not tell its external labels. Give any with --label."
        return labels, relabels * (
            "write_relabel_configs are not applied. Leave out of --query what they drop, and give what "
            "they add with --label."
        )

    def _paged(
        self, piece: Callable[[int, int], list[Samples]], pages: ranges.Pages
    ) -> list[Samples]:
        found: list[Samples] = []
        for first, last in pages:
            try:
                found += piece(first, last)
            except TooLargeError as error:
                if not pages.halve():
                    raise BadInputError(f"{error} Narrow --query.") from error
        return ranges.joined(found)

    def warn_if_short(self, firsts: Iterable[float]) -> None:
        """Say so if the series, whose first samples are at these times, begin well after `start`."""
        first, asked = min(firsts, default=self.start), self.end - self.start
        if first - self.start > max(_SHORTFALL * asked, _LONGEST_SCRAPE_SECONDS):
            click.echo(
                f"Warning: --since asks for {_span(asked)}, but the server holds only "
                f"{_span(self.end - first)} of these series. Check its retention.",
                err=True,
            )

    def _call(self, route: str, asked: dict[str, Any] | None, read: Callable[[Reply], T]) -> T:
        """What `read` makes of an answer. The request is repeated while that may help."""
        host, deadline = (
            urlsplit(self.url).netloc.rpartition("@")[2],
            time.time() + _PATIENCE_SECONDS,
        )
        failures = Counter[type]()
        while True:
            try:
                return read(self._request(route, asked))
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                cause = str(error) or type(error).__name__
                failure: TocsinError = SetupError(
                    f"Prometheus at {host} cannot be reached: {cause}. Check --prometheus."
                )
                kind, wait = type(failure), 0.0
            except answers.BusyError as error:
                failure = SetupError(f"{error} Run this again when {host} is less busy.")
                kind, wait = type(error), error.after
            except answers.PartialError as error:
                failure = answers.PartialError(f"{error} Run this again when it has all its data.")
                kind, wait = type(error), 0.0
            except answers.DeniedError as error:
                raise SetupError(
                    f"{error} For {host}, set TOCSIN_PROMETHEUS_TOKEN, put user:password@ in its "
                    "URL, or give --header."
                ) from None
            except answers.NotPrometheusError as error:
                raise SetupError(
                    f"{error} Check that {host} is its address, and give --prometheus any path "
                    "before /api/v1."
                ) from None
            backoff = min(_FIRST_WAIT * 2 ** failures[kind], _LONGEST_WAIT)
            wait = max(wait, backoff * random.uniform(0.7, 1.0))
            failures[kind] += 1
            if failures[kind] >= _TRIES[kind] or time.time() + wait > deadline:
                raise failure
            time.sleep(wait)

    def _request(self, route: str, asked: dict[str, Any] | None) -> Reply:
        # Compressing would take the server longer than sending.
        response = client(os.getpid()).request(
            "POST" if asked else "GET",
            f"{self.url.rstrip('/')}/api/v1/{route}",
            data=asked,
            headers={"accept-encoding": "identity"} | self.headers,
        )
        return Reply(response.status_code, response.headers, response.content)


def _span(length: float) -> str:
    unit, size = ("day", 86400) if length >= 86400 else ("hour", 3600)
    return f"{(count := round(float(length) / size, 1)):g} {unit}{'s' * (count != 1)}"
