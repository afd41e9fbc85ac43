"""The end of a group's state: how each member reports, and the samples that are in no row yet."""

from typing import NamedTuple

import numpy as np

from calibration.formats.records import (
    MEMBER_CLOCK,
    PENDING,
    WAITING_SAMPLE,
    Buffer,
    Record,
    new_clocks,
    packed_pending,
)


class Pending(NamedTuple):
    """The samples are in order of column and time. `overdue_since` is by the service's clock, or 0."""

    clocks: Record
    samples: Record
    overdue_since: float

    @classmethod
    def of(cls, packed: Buffer, members: int) -> "Pending":
        """A copy, with a clock for each of so many members."""
        clocks, body = new_clocks(members), packed[: -8 - PENDING.itemsize]
        if len(packed) == len(NOTHING_PENDING):
            return cls(clocks, np.empty(0, WAITING_SAMPLE), 0.0)
        end: Record = packed[len(body) : -8].view(PENDING)[0]
        size = end["members"] * MEMBER_CLOCK.itemsize
        clocks[: end["members"]] = body[:size].view(MEMBER_CLOCK)
        return cls(clocks, body[size:].copy().view(WAITING_SAMPLE), float(end["overdue_since"]))

    def packed(self) -> Buffer:
        return np.frombuffer(packed_pending(*self), np.uint8)


NOTHING_PENDING: Buffer = np.zeros(8, np.uint8)
