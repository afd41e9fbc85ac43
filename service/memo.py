"""A bounded memory of results that are asked for in rounds, as each series is at each scrape."""

import random
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memo(Generic[K, V]):
    """At most `size` entries. When it is full, a new one takes the place of one chosen at random.

    Forgetting the oldest, or all, would miss on every key of a round that is just longer than `size`.
    This way the misses grow with the excess: 4% of a round that is 2% too long.
    """

    def __init__(self, size: int) -> None:
        self._size, self._random = size, random.Random(0)
        self._entries: dict[K, V] = {}
        self._places: list[K] = []
        self.get = self._entries.get

    def keep(self, key: K, value: V) -> V:
        if key in self._entries:
            pass
        elif len(self._places) < self._size:
            self._places.append(key)
        else:
            place = self._random.randrange(self._size)
            del self._entries[self._places[place]]
            self._places[place] = key
        self._entries[key] = value
        return value
