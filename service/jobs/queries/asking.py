"""Asking a source for a query's steps, and what to call it when that fails."""

import asyncio
import base64
import re
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import httpx

from service.config import Query, Source
from service.errors import BadInputError, TocsinError, TooLargeError, UnavailableError
from service.intake import answers, limits, ranges
from service.intake.answers import Reply, Samples
from service.store.queries import Code, Problem

# Prometheus evaluates 20 queries at once, and people are using it too.
_AT_ONCE = 16
_LARGEST_ANSWER, _PARSED_IN_PLACE = 32 * limits.MIB, 64 * 1024
# A page is sized to hold about so many values. The first is small, since its series are not yet counted.
_PAGE_VALUES, _FIRST_PAGE = 250_000, 250
_LONGEST_WAIT = 600.0


class UnreachableError(UnavailableError):
    """No answer came."""


# Each error's code and remedy. A kind comes before any that it is derived from.
_KINDS: dict[type[TocsinError], tuple[Code, str]] = {
    UnreachableError: ("unreachable", "Check the source's url."),
    answers.DeniedError: ("denied", "Check the source's token_env and headers."),
    answers.NotPrometheusError: ("not_prometheus", "Give the source's url up to /api/v1."),
    answers.BusyError: ("busy", "It will be asked again."),
    answers.PartialError: ("partial", "It will be asked again."),
    answers.SlowError: ("slow", "Make the query cheaper, or raise the source's timeout."),
    TooLargeError: ("oversized", "Narrow the query, or aggregate it."),
    BadInputError: ("bad_query", "Correct the query."),
}


class QueryError(Exception):
    """A source gave no usable answer. It is not to be asked again for so many seconds."""

    def __init__(self, problem: Problem, wait: float) -> None:
        super().__init__(problem.message)
        self.problem, self.wait = problem, wait


class Page(NamedTuple):
    """The answers for steps up to the `last`. With a `problem` there are none, and never will be."""

    last: int
    counts: list[Samples]
    totals: list[Samples] | None
    seconds: float = 0.0
    problem: Problem | None = None


class Client:
    """A worker's connections to all its sources."""

    def __init__(self, most_series: int) -> None:
        self.most_series = most_series
        self._turns = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(_AT_ONCE))
        self._http: httpx.AsyncClient | None = None

    async def close(self) -> None:
        if self._http:
            await self._http.aclose()

    async def pages(
        self,
        source: Source,
        query: Query,
        steps: tuple[int, int],
        slow: Callable[[Problem], Awaitable[None]],
        newest_first: bool = False,
    ) -> AsyncGenerator[Page, None]:
        """The steps from one to another, in pages that are as large as the source can give.

        A query can fail on some steps' data alone. If the newest step works, those are passed over, so
        that they do not block all that follow. A page that takes too long is told to `slow`.
        """
        pages, newest, works = ranges.Pages(*steps, _FIRST_PAGE, newest_first), steps[1], False
        for first, last in pages:
            try:
                page = await self._page(source, query, first, last)
            except QueryError as error:
                code = error.problem.code
                if code not in ("slow", "oversized", "bad_query") or first == newest:
                    raise
                if code == "slow":
                    await slow(error.problem)
                if not works:
                    works = bool(await self._page(source, query, newest, newest))
                if pages.halve():
                    continue
                if code == "slow":
                    raise
                yield Page(last, [], None, problem=error.problem)
            else:
                fitting = _PAGE_VALUES // max(len(page.totals or page.counts), 1)
                pages.size = max(min(4 * pages.size, fitting, ranges.MOST_POINTS), 1)
                yield page

    async def _page(self, source: Source, query: Query, first: int, last: int) -> Page:
        def ask(expr: str) -> Awaitable[list[Samples]]:
            return self._series(source, ranges.range_query(expr, first, last, query.step_seconds))

        try:
            async with self._turns[source.name]:
                began = time.monotonic()
                counts = await ask(query.expr)
                totals = await ask(query.out_of) if query.out_of else None
        except TocsinError as error:
            code, remedy = next(each for kind, each in _KINDS.items() if isinstance(error, kind))
            problem = Problem(code, f"{_without_secrets(str(error), source)} {remedy}")
            raise QueryError(problem, min(getattr(error, "after", 0.0), _LONGEST_WAIT)) from None
        return Page(last, counts, totals, time.monotonic() - began)

    async def _series(self, source: Source, form: dict[str, str]) -> list[Samples]:
        try:
            async with asyncio.timeout(source.timeout_seconds):
                reply = await self._reply(source, form)
        except TimeoutError:
            raise answers.SlowError(f"Prometheus gave no answer in {source.timeout}.") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            cause = str(error)[:200] or type(error).__name__
            raise UnreachableError(f"Prometheus cannot be reached: {cause}.") from None
        # Far too many series are known without reading them.
        found = None
        if reply.body.count(b'"metric":{') <= self.most_series:
            small = len(reply.body) <= _PARSED_IN_PLACE
            found = (
                answers.series(reply) if small else await asyncio.to_thread(answers.series, reply)
            )
        if found is None or len(found) > self.most_series:
            raise TooLargeError(
                f"The answer has over {self.most_series:,} series (limits.query_series)."
            )
        return found

    async def _reply(self, source: Source, form: dict[str, str]) -> Reply:
        if self._http is None:
            # Sources may be one server's tenants, so no cookie passes from one to another.
            no_cookies = CookieJar(DefaultCookiePolicy(allowed_domains=[]))
            unlimited = httpx.Limits(max_connections=None, max_keepalive_connections=_AT_ONCE)
            self._http = httpx.AsyncClient(timeout=None, cookies=no_cookies, limits=unlimited)
        url, body = f"{source.url.rstrip('/')}/api/v1/query_range", bytearray()
        headers = {"accept-encoding": "identity", "user-agent": "tocsin"} | source.all_headers
        async with self._http.stream("POST", url, data=form, headers=headers) as response:
            async for part in response.aiter_bytes():
                body += part
                if len(body) > _LARGEST_ANSWER:
                    raise TooLargeError(f"The answer is over {_LARGEST_ANSWER >> 20} MiB.")
        return Reply(response.status_code, response.headers, bytes(body))


def _without_secrets(text: str, source: Source) -> str:
    """A gateway may repeat a request's credentials in its error, and a message may cut them short."""
    parts = urlsplit(source.url)
    user, password = unquote(parts.username or ""), unquote(parts.password or "")
    secrets = [password or user, parts.password or ""]
    secrets += [value.rpartition(" ")[2] for value in source.all_headers.values()]
    secrets += [base64.b64encode(f"{user}:{password}".encode()).decode()] * bool(user or password)
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        start = re.escape(secret[:8]) + (r"\S*" if len(secret) > 8 else "")
        alone = start if len(secret) >= 8 else rf"(?<!\w){start}(?!\w)"
        text = re.sub(f"{re.escape(secret)}|{alone}" if len(secret) > 8 else alone, "***", text)
    return text
