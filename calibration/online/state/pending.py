"""The end of a group's state: the rows for which some members' samples are still to come."""

from typing import NamedTuple

import numpy as np

from calibration.formats.records import Buffer
from calibration.terms.distribution import Floats


class Pending(NamedTuple):
    """Each member's latest timestamp, and the open rows in order with their times."""

    latest: Floats
    times: Floats
    rows: Floats

    @classmethod
    def of(cls, packed: Buffer, members: int) -> "Pending":
        numbers = packed[:-8].view("<f8")
        known, latest = int(numbers[0]) if len(numbers) else 0, np.full(members, -np.inf)
        table = numbers[1 + known :].reshape(-1, 1 + known)
        rows = np.full((len(table), members), np.nan)
        latest[:known], rows[:, :known] = numbers[1 : 1 + known], table[:, 1:]
        return cls(latest, table[:, 0].copy(), rows)

    def packed(self) -> Buffer:
        table = np.column_stack([self.times, self.rows]).ravel()
        numbers = np.concatenate([[len(self.latest)], self.latest, table]).astype("<f8")
        return np.concatenate(
            [numbers.view(np.uint8), np.array([numbers.nbytes], "<i8").view(np.uint8)]
        )


NOTHING_PENDING: Buffer = np.zeros(8, np.uint8)
