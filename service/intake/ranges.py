"""A stretch of time in pages that keep within a Prometheus's limits, whichever client fetches them."""

from collections.abc import Iterable, Iterator

import numpy as np

from service.intake.answers import Samples

# Prometheus gives at most 11,000 points of a series for a range query.
MOST_POINTS = 10_000


class Pages:
    """The whole numbers from `first` to `last`, at most `size` at a time, as each page's two ends.

    A number stands for a step, or for any other unit of time. The size may be changed between pages.
    """

    def __init__(self, first: int, last: int, size: int, newest_first: bool = False) -> None:
        self._first, self._last, self._newest_first = first, last, newest_first
        self.size, self._taken = size, 0

    def __iter__(self) -> Iterator[tuple[int, int]]:
        while self._first <= self._last:
            self._taken = min(self.size, self._last - self._first + 1)
            if self._newest_first:
                yield self._last - self._taken + 1, self._last
                self._last -= self._taken
            else:
                yield self._first, self._first + self._taken - 1
                self._first += self._taken

    def halve(self) -> bool:
        """Have the present page come again at half its size. False if it can be no smaller."""
        if self._taken <= 1:
            return False
        self.size, self._taken = self._taken // 2, 0
        return True


def joined(pieces: Iterable[Samples]) -> list[Samples]:
    """Each series' pieces as one, in order, with a sample that came twice taken once."""
    parts: dict[tuple[tuple[str, str], ...], list[Samples]] = {}
    for piece in pieces:
        parts.setdefault(tuple(sorted(piece.labels.items())), []).append(piece)
    found = []
    for own in parts.values():
        times, rows = np.unique(np.concatenate([p.times for p in own]), return_index=True)
        found.append(Samples(own[0].labels, times, np.concatenate([p.values for p in own])[rows]))
    return found


def range_query(
    expr: str, first: int, last: int, step: float, origin: float = 0.0
) -> dict[str, str]:
    """The form that asks for a query's values from one step to another, counted from the `origin`."""
    return {
        "query": expr,
        "start": f"{origin + first * step:.3f}",
        "end": f"{origin + last * step:.3f}",
        "step": f"{round(1000 * step)}ms",
    }
