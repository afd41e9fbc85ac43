"""A group's members as the compiled loop reads them."""

import base64
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.engine.layout import MEMBER, PANEL
from calibration.engine.tracking import Tracking
from calibration.formats.records import MEMBER_STATE, POOL, TRACKERS, WINDOW, Buffer, Record
from calibration.terms.distribution import LARGEST

_SCALES = ("jump", "burst", "shift", "noise", "spread")


@dataclass(frozen=True)
class Member:
    """The member in a row's `column`.

    `jump`, `burst` and `shift` are its usual peaks. Past `knee` of them a distance counts by its
    logarithm, and for no more than `cap`.
    `noise` is its standard deviation. In its `block`'s regression it is taken from `centre`, in
    `spread`s. `like` and `like_size` weigh it in a known incident. A rise, and then a fall, counts only
    beyond what is `tolerated`.
    """

    column: int
    tracking: Tracking
    jump: float = 0.0
    burst: float = 0.0
    shift: float = 0.0
    noise: float = 0.0
    knee: float = 1e9
    cap: float = 1e9
    block: int = -1
    centre: float = 0.0
    spread: float = 0.0
    like: float = 0.0
    like_size: float = 0.0
    tolerated: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Panel:
    """Members' levels move by the share `following` at each row. Those that are `independent` from row to
    row are summed over windows. `weights` is base64 of each block's 3n by n 32-bit floats."""

    members: tuple[Member, ...]
    following: float = 0.0
    independent: bool = False
    weights: str = ""

    def packed(self, side: int = 0, least: float = 0.0, least_share: float = 0.0) -> bytes:
        head: Record = np.zeros(1, PANEL)
        table: Record = np.zeros(len(self.members), MEMBER)
        for name in (
            "column",
            "knee",
            "cap",
            "block",
            "centre",
            "like",
            "like_size",
            "tolerated",
            *_SCALES,
        ):
            table[name] = [getattr(member, name) for member in self.members]
        for name in _SCALES:
            table[name] = np.where(table[name] > 0, 1 / np.maximum(table[name], 1 / LARGEST), 0)
        ends = head.nbytes + table.nbytes + np.cumsum([0, *map(len, self._trackings)])
        table["start"], table["stop"] = ends[:-1], ends[1:]
        table["least"], table["least_share"] = least, least_share
        head["following"], head["members"], head["side"] = self.following, len(table), side
        head["windows"], head["blocks"] = self.independent, table["block"].max() + 1
        head["weights_at"] = ends[-1]
        return b"".join(
            [head.tobytes(), table.tobytes(), *self._trackings, base64.b64decode(self.weights)]
        )

    @cached_property
    def _trackings(self) -> list[bytes]:
        return [member.tracking.packed() for member in self.members]

    @property
    def state_size(self) -> int:
        each = TRACKERS.itemsize + MEMBER_STATE.itemsize + 4 * WINDOW * self.independent
        return POOL.itemsize + each * len(self.members)

    @property
    def sound(self) -> bool:
        """Whether a panel from outside is safe for the compiled loop, given rows that are wide enough."""
        blocks = np.array([member.block for member in self.members if member.block >= 0], int)
        return bool(
            self.members
            and min(member.column for member in self.members) >= 0
            and np.all(np.isin(np.diff(blocks, prepend=0), (0, 1)))
            and len(base64.b64decode(self.weights)) == 12 * np.sum(np.bincount(blocks) ** 2)
            and all(member.tracking.sound for member in self.members)
        )


def table(program: Buffer) -> Record:
    """A group's MEMBER records, from its conditioning."""
    count = int(program[: PANEL.itemsize].view(PANEL)["members"][0])
    return program[PANEL.itemsize :][: count * MEMBER.itemsize].view(MEMBER)


def states(program: Buffer, pool: Buffer) -> tuple[Record, Record]:
    """Those records, and from its pool each one's MEMBER_STATE."""
    count = len(members := table(program))
    found = pool[POOL.itemsize + count * TRACKERS.itemsize :][: count * MEMBER_STATE.itemsize]
    return members, found.view(MEMBER_STATE)
