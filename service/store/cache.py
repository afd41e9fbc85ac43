"""The streams that a worker last committed, so that their next observations need no load.

An entry may be out of date, which costs a refused commit and nothing worse.
"""

from collections import OrderedDict

from calibration.online import Stream
from service.store.loads import Snapshot

# What an entry takes in bytes beside its program and its name, which its keys and labels repeat.
_OVERHEAD, _NAME_COPIES = 3600, 8
_MEMBER = 700  # its name and its state


class Cache:
    """At most `size` bytes of streams. The one longest unchanged goes first."""

    def __init__(self, size: int) -> None:
        self._snapshots: OrderedDict[str, Snapshot] = OrderedDict()
        self._room = size
        self.get = self._snapshots.get

    def keep(self, name: str, snapshot: Snapshot) -> None:
        old = self._snapshots.get(name)
        self._snapshots[name] = snapshot
        self._snapshots.move_to_end(name)
        if old and old.stream and snapshot.stream and _alike(old.stream, snapshot.stream):
            return
        self._room -= _weight(snapshot) - (_weight(old) if old else 0)
        while self._room < 0:
            self._room += _weight(self._snapshots.popitem(last=False)[1])

    def drop(self, name: str) -> None:
        if snapshot := self._snapshots.pop(name, None):
            self._room += _weight(snapshot)


def _alike(old: Stream, new: Stream) -> bool:
    return old.program is new.program and old.profile.members is new.profile.members


def _weight(snapshot: Snapshot) -> int:
    program = snapshot.stream.program if snapshot.stream else None
    members = _MEMBER * len(snapshot.stream.profile.members) if snapshot.stream else 0
    return (
        _OVERHEAD
        + _NAME_COPIES * len(snapshot.places[0])
        + (len(program.buffer) if program else 0)
        + members
    )
