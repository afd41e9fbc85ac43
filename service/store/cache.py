"""The streams that a worker last committed, so that their next observations need no load.

An entry may be out of date, which costs a refused commit and nothing worse.
"""

from collections import OrderedDict

from service.store.loads import Held

# What an entry takes in bytes beside its program and its name, which its keys and labels repeat.
_OVERHEAD, _NAME_COPIES = 2500, 8


class Cache:
    """At most `size` bytes of streams. The one longest unchanged goes first."""

    def __init__(self, size: int) -> None:
        self._held: OrderedDict[str, Held] = OrderedDict()
        self._room = size
        self.get = self._held.get

    def keep(self, name: str, held: Held) -> None:
        old = self._held.get(name)
        self._held[name] = held
        self._held.move_to_end(name)
        if old and old.stream and held.stream and old.stream.program is held.stream.program:
            return
        self._room -= _weight(held) - (_weight(old) if old else 0)
        while self._room < 0:
            self._room += _weight(self._held.popitem(last=False)[1])

    def drop(self, name: str) -> None:
        if held := self._held.pop(name, None):
            self._room += _weight(held)


def _weight(held: Held) -> int:
    program = held.stream.program if held.stream else None
    return _OVERHEAD + _NAME_COPIES * len(held.places[0]) + (len(program.buffer) if program else 0)
