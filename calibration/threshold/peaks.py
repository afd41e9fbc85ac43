"""The long past of some scores: the highest value of each in each block, and which were in incidents."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from calibration.terms import tuning
from calibration.terms.distribution import Floats
from calibration.threshold.rarity import block_peaks

# Blocks remembered: over a week of minutes. Quicker streams lengthen their blocks, up to this.
KEPT, LONGEST_BLOCK = 216, 64 * tuning.BLOCK
# A young stream has shorter blocks, and merges them in pairs whenever it has this many.
_YOUNG = 32


class Score(IntEnum):
    """What a stream keeps the peaks of. Those before REPEATS are in its units."""

    SPIKE = 0
    DIP = 1
    BURST = 2
    RANGE = 3
    USUAL = 4  # the distance from the usual level
    ROUGHNESS = 5
    WANDER = 6  # how far the running median is from the long one
    NOISE = 7  # the running median of the moves from one value to the next
    FLOOR = 8  # how far a value lies under the lower quartile, whatever its cycle
    REPEATS = 9
    STEADINESS = 10  # one over NOISE
    # The tops of the excursions of each sum. A step's count its observations.
    UP = 11
    DOWN = 12
    SPREAD = 13
    STEADY = 14
    STEP_UP = 15
    STEP_DOWN = 16


@dataclass(frozen=True)
class Peaks:
    """A row for each score and a column for each block, with NaN for a peak that is unknown.

    The last block has `fill` observations. `incident` numbers the incident that a block lay in, or is 0.
    """

    heights: Floats
    incident: NDArray[np.int64]
    fill: int = 0
    block: int = 1

    @classmethod
    def empty(cls, scores: int = len(Score)) -> Self:
        return cls(np.empty((scores, 0)), np.empty(0, np.int64))

    @property
    def observations(self) -> int:
        return len(self.incident) * self.block - -self.fill % self.block

    def spanning(self, coming: int, week: float) -> "Peaks":
        """With blocks long enough for so many more observations, and not to forget a `week` ago."""
        peaks = self
        while 2 * peaks.block <= LONGEST_BLOCK:
            count = (peaks.observations + coming) / peaks.block
            young = count >= _YOUNG and peaks.block * 1.5 <= tuning.BLOCK
            if not (young or (count > KEPT and KEPT * peaks.block < week)):
                break
            peaks = Peaks(
                block_peaks(peaks.heights, 2),
                np.maximum.reduceat(peaks.incident, np.arange(0, len(peaks.incident), 2)),
                peaks.observations % (2 * peaks.block),
                2 * peaks.block,
            )
        return peaks

    def plus(self, paths: Floats, incident: NDArray[np.int64]) -> "Peaks":
        """With further observations: each score's path, and at each its incident's number from 1, or 0.

        `incident` may start earlier, since an incident's onset is found only after it has been learnt.
        """
        count, numbers = (
            paths.shape[1],
            np.where(incident, incident + self.incident.max(initial=0), 0),
        )
        rows, first = np.vstack([paths, numbers[-count:]]), numbers[-count]
        new = block_peaks(np.hstack([np.full((len(rows), self.fill), np.nan), rows]), self.block)
        old = np.vstack([self.heights, self.incident])
        if first and (began := np.sum(numbers[:-count] == first)):
            old[-1, -(began + -self.fill % self.block) // self.block :] = first
        if self.fill:
            new[:, 0], old = np.fmax(new[:, 0], old[:, -1]), old[:, :-1]
        both, fill = np.hstack([old, new])[:, -KEPT:], (self.fill + count) % self.block
        return Peaks(both[:-1], both[-1].astype(np.int64), fill, self.block)

    def only(self, kept: NDArray[np.bool_]) -> "Peaks":
        return replace(self, heights=self.heights[:, kept], incident=self.incident[kept])

    def without(self, spans: Iterable[tuple[float, ...]]) -> "Peaks":
        """Less the peaks of the incidents that began and ended so many observations ago."""
        ago = np.arange(len(self.incident))[::-1] * self.block
        hidden = np.zeros(len(ago), bool)
        for began, ended, *_ in spans:
            hidden |= (ago < began + self.block) & (ago > ended - 2 * self.block)
        hidden &= self.incident > 0
        return self.only(~hidden) if 0 < hidden.mean() < 0.9 else self

    def scaled(self, factor: float, scores: Sequence[int]) -> "Peaks":
        """As if these scores had always gone this many times as far."""
        heights = self.heights.copy()
        heights[list(scores)] *= factor
        return replace(self, heights=heights)

    @cached_property
    def separate(self) -> Floats:
        """The heights, with each incident as one block, however long it lasted."""
        first = (self.incident == 0) | (np.diff(self.incident, prepend=0) != 0)
        return np.fmax.reduceat(self.heights, np.flatnonzero(first), axis=1)

    @cached_property
    def ordinary(self) -> Floats:
        """Each score's highest peak outside incidents."""
        return np.asarray(np.nan_to_num(self.heights * (self.incident == 0)).max(axis=1))

    @property
    def constant(self) -> bool:
        """Whether a stream's incidents are all that it ever does."""
        return not self.ordinary[Score.SPIKE] and not self.ordinary[Score.DIP]

    @cached_property
    def _ranked(self) -> tuple[Floats, list[int], list[int]]:
        """Each score's falling peaks in ordinary blocks, how many are known, and how many are not 0."""
        ordinary = self.incident == 0
        ranked = -np.sort(-self.heights[:, ordinary if ordinary.mean() >= 0.5 else slice(None)])
        known, positive = np.sum(ranked >= 0, axis=1), np.sum(ranked > 0, axis=1)
        return np.where(ranked > 0, ranked, 0.0), known.tolist(), positive.tolist()

    def usual(self, score: int, one_in: float) -> float:
        """The peak that one ordinary block in so many passes, among those that have any."""
        ranked, known, positive = self._ranked
        return float(ranked[score, min(int(known[score] / one_in), positive[score] // 2)])
