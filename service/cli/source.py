"""Reading the past from a Prometheus, in pieces that keep within its limits."""

import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import httpx
import msgspec
import numpy as np
import yaml

from calibration.terms.quantities import seconds
from service.errors import BadInputError, SetupError, TooLargeError
from service.intake import remote_write, times
from service.intake.remote_write import Series
from service.observations import Batch, Floats

# Prometheus gives at most 11,000 points of a series for a range query.
_POINTS = 10_000
# Raw samples are asked for a week at a time, and less if the server finds that too much.
_RAW_SECONDS, _LEAST_SECONDS = 7 * 86400.0, 60.0
_TIMEOUT_SECONDS, _TRIES = 180.0, 3
_NAME = r"[a-zA-Z_:][\w:]*"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_SELECTOR = re.compile(rf"""{_NAME}|(?:{_NAME})?\s*\{{(?:[^}}"'`]|{_QUOTED})*\}}""")


class _Samples(msgspec.Struct, gc=False):
    metric: dict[str, str] = {}
    values: msgspec.Raw = msgspec.Raw(b"[]")


class _Answer(msgspec.Struct):
    status: str
    data: msgspec.Raw = msgspec.Raw(b"null")
    error: str = ""
    kind: str = msgspec.field(default="", name="errorType")


class _Matrix(msgspec.Struct):
    result: list[_Samples]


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
    token: str | None = field(repr=False)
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
    def asked(cls, url: str, since: str, until: str | None) -> "Prometheus":
        end = time.time() if until is None else times.from_texts([until], lambda _: "--until")[0]
        end = float(np.floor(end))
        return cls(
            url,
            os.environ.get("TOCSIN_PROMETHEUS_TOKEN", "").strip(),
            end - duration(since, "--since"),
            end,
        )

    def series(self, selector: str) -> list[Series]:
        asked = {"match[]": selector, "start": self.start, "end": self.end}
        found = sorted(
            map(remote_write.named, self._call("series", asked, list[dict[str, str]])),
            key=lambda each: each.name,
        )
        if not found:
            raise BadInputError(
                f"No series match {selector[:200]!r} in that time. Check --query and --since."
            )
        return found

    def raw(self, series: Series) -> Batch:
        """A series' samples as they were scraped."""
        selector = f"{{{','.join(remote_write.matcher(*pair) for pair in series.labels.items())}}}"

        def piece(start: float, end: float) -> list[_Samples]:
            asked = {"query": f"{selector}[{round(1000 * (end - start))}ms]", "time": end}
            found: _Matrix = self._call("query", asked, _Matrix)
            return [each for each in found.result if each.metric == series.labels]

        return self._paged(piece, _RAW_SECONDS, 0.0).get(series.name, Batch(np.empty(0)))

    def evaluated(
        self, query: str, step: float, progress: Callable[[float], None]
    ) -> dict[str, Batch]:
        """A query's series at every step."""

        def piece(start: float, end: float) -> list[_Samples]:
            progress((start - self.start) / (self.end - self.start))
            asked = {"query": query, "start": start, "end": end, "step": step}
            found: _Matrix = self._call("query_range", asked, _Matrix)
            return found.result

        found = self._paged(piece, _POINTS * step, step)
        if not found:
            raise BadInputError(
                f"{query[:200]!r} gives no samples in that time. Check --query and --since."
            )
        return found

    def external_labels(self) -> tuple[dict[str, str], str]:
        """Those that remote write adds and queries leave out, and any reason to doubt its names even so."""
        try:
            settings = yaml.safe_load(self._call("status/config", None, dict[str, str])["yaml"])
            labels = {
                str(k): str(v) for k, v in settings["global"].get("external_labels", {}).items()
            }
            relabels = any(
                "write_relabel_configs" in each for each in settings.get("remote_write", ())
            )
        except (BadInputError, SetupError, LookupError, TypeError, yaml.YAMLError):
            return {}, "The server does not tell its external labels. Give any with --label."
        return labels, relabels * (
            "write_relabel_configs are not applied. Leave out of --query what they drop, and give what "
            "they add with --label."
        )

    def _paged(
        self, piece: Callable[[float, float], list[_Samples]], span: float, step: float
    ) -> dict[str, Batch]:
        """Pieces overlap at their ends, where a sample may come twice."""
        start, parts = self.start, dict[str, list[Floats]]()
        while start < self.end:
            end = min(start + span, self.end)
            try:
                found = piece(start, end)
            except TooLargeError as error:
                if (span := span / 2 if not step else span / step // 2 * step) < (
                    step or _LEAST_SECONDS
                ):
                    raise BadInputError(f"{error} Narrow --query.") from error
                continue
            for each in found:
                text = bytes(each.values).translate(None, b'[]" \n')
                pairs = np.fromstring(text, sep=",").reshape(-1, 2) if text else np.empty((0, 2))
                parts.setdefault(remote_write.named(each.metric).name or "{}", []).append(pairs)
            start = end
        batches = {}
        for name, pieces in parts.items():
            pairs = np.concatenate(pieces)
            stamps, rows = np.unique(pairs[:, 0], return_index=True)
            batches[name] = Batch(pairs[rows, 1], stamps)
        return batches

    def _call(self, route: str, asked: dict[str, Any] | None, shape: Any) -> Any:
        url, host = (
            f"{self.url.rstrip('/')}/api/v1/{route}",
            urlsplit(self.url).netloc.rpartition("@")[2],
        )
        # Compressing would take the server longer than sending.
        headers = {"accept-encoding": "identity"}
        headers |= {"authorization": f"Bearer {self.token}"} if self.token else {}
        for tries_left in reversed(range(_TRIES)):
            try:
                response = client(os.getpid()).request(
                    "POST" if asked else "GET", url, data=asked, headers=headers
                )
                break
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                if not tries_left:
                    cause = str(error) or type(error).__name__
                    raise SetupError(
                        f"Prometheus at {host} cannot be reached: {cause}. Check --prometheus."
                    ) from None
        if response.status_code in (401, 403):
            raise SetupError(
                f"Prometheus at {host} refused the request ({response.status_code}). Set "
                "TOCSIN_PROMETHEUS_TOKEN, or put user:password@ in its URL."
            )
        try:
            answer = msgspec.json.decode(response.content, type=_Answer)
            if answer.status == "success":
                return msgspec.json.decode(answer.data, type=shape)
        except msgspec.DecodeError:
            raise SetupError(
                f"{host} answered {response.status_code}, but not as Prometheus's API does. Give "
                "--prometheus the server's address, with any path before /api/v1."
            ) from None
        too_much = answer.kind == "timeout" or re.search("too many|exceed", answer.error)
        raise (TooLargeError if too_much else BadInputError)(
            f"Prometheus refused the query: {answer.error[:400]}."
        )
