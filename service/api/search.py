"""Finding the streams or groups that a list asks for."""

from contextlib import suppress

from calibration.online import Profile, Status
from service.errors import BadInputError
from service.matching import Matcher, NotASelectorError, parse
from service.observations import is_group, title
from service.pacing import paced
from service.store.reader import Reader, Summary

# Streams whose labels are read for one page, which may be short if few of them match.
_LOOKED_AT, _AT_ONCE = 2000, 200


class Search:
    def __init__(self, q: str, labels: dict[str, str], selector: str) -> None:
        self._q, self._matcher = q, Matcher.listed(labels, selector)
        self._q_matcher: Matcher | None = None
        try:
            with suppress(NotASelectorError):
                self._q_matcher = Matcher(conditions=parse(q))
        except ValueError as error:
            raise BadInputError(f"q {error}.") from error
        # A name holds its labels' values, so the index of names can narrow the search. Those
        # that the name would have to escape are left out.
        conditions = self._matcher.conditions + (self._q_matcher or Matcher()).conditions
        values = (each.value for each in conditions if each.operator in ("=", "equal"))
        plain = (v for v in values if v.isprintable() and not {'"', "\\"} & set(v))
        self._by_words = bool(q.strip()) and not self._q_matcher
        self._text = q if self._by_words else " ".join(plain)

    def _covers(self, profile: Profile) -> bool:
        name, labels = title(profile.name), profile.labels
        # What reads as a selector may also be part of a name.
        return self._matcher.covers(name, labels) and (
            not self._q_matcher
            or self._q_matcher.covers(name, labels)
            or self._q.casefold() in name.casefold()
        )

    async def page(
        self,
        reader: Reader,
        limit: int,
        after: str,
        status: Status | None,
        groups: bool,
        problem: bool,
    ) -> tuple[list[Summary], str | None]:
        """Those that follow a cursor, and the cursor for the next page."""
        found, size, looked_at = list[Summary](), limit, 0
        while True:
            if problem:
                names, following = await reader.troubled(size, after)
            else:
                members = groups and self._by_words
                names, following = await reader.names(
                    size, after, status, self._text, groups, members
                )
            summaries = await reader.summaries([n for n in names if is_group(n) == groups])
            more = [each async for each in paced(summaries) if self._covers(each.stream.profile)]
            if len(more) > limit - len(found):
                # The cursor must stop where the page does, so a shorter stretch is read instead.
                size = max(size // 2, limit - len(found))
                continue
            found, looked_at = found + more, looked_at + len(names)
            if following is None or len(found) == limit or looked_at >= _LOOKED_AT:
                return found, following
            after, size = following, max(size, _AT_ONCE) if not more else size
