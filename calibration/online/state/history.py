"""A stream's latest observations, as records."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibration.engine.program import Program
from calibration.formats.records import RECORD, TIMED, Buffer
from calibration.online.state.stream import Stream
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.sample import Series

# What stands for the distance from the baseline in a record that was neither watched nor learnt.
UNDER_MAINTENANCE = np.inf


@dataclass(frozen=True)
class History:
    """A stream's latest observations. `end` is the index after the last.

    A group has `rows` too. Its records' values say how near it was to an alarm. Ratios have rows, and
    their denominators in `out_of`.
    """

    records: Any
    end: int
    position: int
    rows: Floats = field(default_factory=lambda: np.empty((0, 0)))
    out_of: Floats | None = None

    @classmethod
    def of(
        cls, data: bytes | bytearray | Buffer, stream: Stream, rows: Sequence[bytes] = ()
    ) -> "History":
        """A stored row lacks the members that joined after it."""
        (observations, position, _), ratios = stream.counts, stream.profile.ratios
        records, table = (
            np.frombuffer(data, RECORD),
            np.full((len(rows), len(stream.profile.members) * (1 + ratios)), np.nan),
        )
        for row, stored in zip(table, rows, strict=True):
            row[: len(stored) // 8] = np.frombuffer(stored, "<f8")
        parts = (table[:, ::2], table[:, 1::2]) if ratios else (table, None)
        return cls(records[-len(rows) :].copy(), observations, position, *parts)

    @property
    def watched(self) -> np.ndarray:
        """The rows that were not under maintenance."""
        return np.asarray(self.records["deviation"] != UNDER_MAINTENANCE)

    @property
    def start(self) -> int:
        return self.end - len(self.records)

    def between(self, start: int, stop: int) -> "History":
        rows = slice(max(start - self.start, 0), max(stop - self.start, 0))
        out_of = None if self.out_of is None else self.out_of[rows]
        return History(
            self.records[rows], min(stop, self.end), self.position, self.rows[rows], out_of
        )

    @property
    def values(self) -> Floats:
        return np.ascontiguousarray(self.records["value"])

    @property
    def times(self) -> Floats:
        return np.ascontiguousarray(self.records["time"])

    @property
    def positions(self) -> Floats:
        behind = (self.position - self.records["position"].astype(np.int64)) % TIMED
        return np.asarray(self.position - behind, dtype=float)

    def series(self) -> Series:
        """The observations as calibration takes them.

        A timestamp that the stream came back from is pulled in, so that time never runs backwards.
        """
        times = np.minimum.accumulate(self.times[::-1])[::-1].copy() if self.timed else None
        return Series(np.clip(self.values, -LARGEST, LARGEST), self.positions, times)

    def thinned(self, most: int) -> np.ndarray:
        """No more than `most` rows, with each stretch's extremes among them."""
        records = self.records
        if len(records) <= most:
            return np.arange(len(records))
        stretch = -(-3 * len(records) // most)
        starts = np.arange(0, len(records), stretch)
        grid = np.minimum(starts[:, np.newaxis] + np.arange(stretch), len(records) - 1)
        values, heights = records["value"][grid], records["statistics"].max(axis=1)[grid]
        picks = [values.argmin(axis=1), values.argmax(axis=1), heights.argmax(axis=1)]
        return np.unique(np.concatenate([starts + pick for pick in picks]))

    def clock(self, program: Program) -> Floats:
        """What gives this program its season's phase."""
        return self.positions if program.by_position else self.times

    @property
    def timed(self) -> bool:
        """Whether the times are the sender's own, but for a stray few."""
        return bool(np.mean(self.records["position"] >= TIMED) > 0.9)

    @property
    def pairs(self) -> Floats:
        return paired(self.rows, self.out_of)

    def stored_rows(self) -> list[bytes]:
        return [
            row.astype("<f8").tobytes()
            for row in (self.rows if self.out_of is None else self.pairs)
        ]


def paired(rows: Floats, out_of: Floats | None) -> Floats:
    """Rows in which each value is followed by its denominator, or by 1."""
    pairs = np.ones((len(rows), 2 * rows.shape[1]))
    pairs[:, ::2], pairs[:, 1::2] = rows, 1.0 if out_of is None else out_of
    return pairs
