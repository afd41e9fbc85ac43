"""The weeks before a history of rows, kept only to be drawn: each column's range in each stretch."""

import io
import warnings
from dataclasses import dataclass, field

import numpy as np

from calibration.formats.records import Record
from calibration.online.state.history import History

# Stretches are merged in pairs as they fill, until so many of them span so many seconds or rows.
_KEPT, _SECONDS, _ROWS = 256, 21 * 86400.0, 40_000
LOW, MEAN, HIGH = range(3)


@dataclass(frozen=True)
class Ranges:
    """For each stretch of `size` rows: the index and time of its first, and its count of rows. `table` has
    its LOW, MEAN and HIGH for each column, and in a last column for the records' own values."""

    size: int = 8
    stretches: Record = field(default_factory=lambda: np.empty((0, 3)))
    table: Record = field(default_factory=lambda: np.empty((0, 3, 1), np.float32))

    def packed(self) -> bytes:
        file = io.BytesIO()
        np.savez_compressed(file, size=self.size, stretches=self.stretches, table=self.table)
        return file.getvalue()

    @classmethod
    def of(cls, packed: bytes) -> "Ranges":
        if not packed:
            return cls()
        saved = np.load(io.BytesIO(packed), allow_pickle=False)
        found = cls(int(saved["size"]), saved["stretches"], saved["table"])
        if found.stretches.shape != found.table.shape[:2] or found.size < 1:
            raise ValueError("its ranges do not fit together")
        return found

    def plus(self, part: History, values: Record, interval: float | None) -> "Ranges":
        """With these further rows, as their `values` are watched. A column is forgotten once it has
        none in all of `part`, since another member may take its place."""
        done = self.stretches[-1, 0] + self.stretches[-1, 2] if len(self.stretches) else part.start
        fresh = slice(max(int(done) - part.start, 0), None)
        indices = np.arange(part.start, part.end)[fresh]
        with np.errstate(over="ignore"):
            rows = np.column_stack([values, part.values])[fresh].astype(np.float32)
        old = np.full((*self.table.shape[:2], rows.shape[1]), np.nan, np.float32)
        old[..., : self.table.shape[2] - 1], old[..., -1] = (
            self.table[..., :-1],
            self.table[..., -1],
        )
        old[..., :-1][..., ~np.isfinite(values).any(axis=0)] = np.nan
        stretches = np.vstack(
            [self.stretches, np.column_stack([indices, part.times[fresh], indices * 0 + 1])]
        )
        table, size = np.vstack([old, rows[:, np.newaxis].repeat(3, axis=1)]), self.size
        wanted = min(part.end - stretches[0, 0], _SECONDS / interval if interval else _ROWS)
        while size * _KEPT < wanted:
            size *= 2
        first = np.flatnonzero(np.diff(stretches[:, 0] // size, prepend=-np.inf))
        counts = stretches[:, 2:].astype(np.float32) * np.isfinite(table[:, MEAN])
        with warnings.catch_warnings(action="ignore"):
            means = np.add.reduceat(
                np.nan_to_num(table[:, MEAN]) * counts, first
            ) / np.add.reduceat(counts, first)
        parts = (
            np.fmin.reduceat(table[:, LOW], first),
            means,
            np.fmax.reduceat(table[:, HIGH], first),
        )
        merged = np.column_stack([stretches[first, :2], np.add.reduceat(stretches[:, 2], first)])
        return Ranges(size, merged[-_KEPT - 1 :], np.stack(parts, axis=1)[-_KEPT - 1 :])
