"""All that a tracked stream keeps of its long past, and its stored form."""

from dataclasses import dataclass, field

import numpy as np

from calibration.baseline.bins import Bins
from calibration.formats import upgrade
from calibration.formats.records import (
    BIN_SUMMARY,
    BLOCK_PEAKS,
    KEPT_VALUE,
    MEMORY,
    MEMORY_MARK,
    STEPS,
    UNIT_STEP,
    Record,
    by_byte,
    from_bytes,
)
from calibration.terms import ranks
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.threshold.peaks import LONGEST_BLOCK, Peaks, Score

_PLAIN_FIELDS = (
    "resolution",
    "unit",
    "gain",
    "folded_at",
    "still",
    "known",
    "on_trial",
    "learnt",
    "solved_at",
)


@dataclass(frozen=True)
class Memory:
    """`resolution` is the stream's usual step. `unit` is the first that it had, and sizes are stored in it.

    `gain` is how far the cycle has grown since a new baseline, until the bins have caught up.
    `folded_at` is the bin at which the cycle was last made. A `still` gauge seldom moves.
    `known` has a bit for each kind of pattern that the stream has ever learnt, and `on_trial` counts the
    observations since the latest. `sample` has a row each for the LEVEL and PLAIN channels, at every few
    of the observations `learnt`, with NaN for a level in an incident. `solved_at` says how many had been
    learnt when the increments and the thresholds were last worked out.
    """

    bins: Bins
    peaks: Peaks
    sample: Floats = field(default_factory=lambda: np.empty((2, 0)))
    resolution: float = 0.0
    unit: float = 0.0
    gain: float = 1.0
    folded_at: int = 0
    still: bool = False
    known: int = 0
    on_trial: int = 0
    learnt: int = 0
    solved_at: int = 0

    def packed(self) -> bytes:
        """A MEMORY record, then BLOCK_PEAKS, KEPT_VALUE and BIN_SUMMARY records."""
        bins, peaks, unit = self.bins, self.peaks, self.unit or 1.0
        known, (levels, plain) = bins.mean[np.isfinite(bins.mean)], self.sample
        head: Record = np.zeros(1, MEMORY)
        for name in _PLAIN_FIELDS:
            head[name] = getattr(self, name)
        head["mark"], head["kept"] = MEMORY_MARK, len(plain)
        head["width"], head["origin"], head["first"] = bins.width, bins.origin, bins.first
        head["count"], head["fill"], head["blocks"] = bins.count, peaks.fill, len(peaks.incident)
        head["block"] = peaks.block
        head["centre"] = centre = ranks.median(known) if len(known) else 0.0
        head["plain_centre"] = plain_centre = ranks.median(plain) if len(plain) else 0.0
        blocks: Record = np.zeros(len(peaks.incident), BLOCK_PEAKS)
        kept: Record = np.zeros(len(plain), KEPT_VALUE)
        summaries: Record = np.zeros(len(bins), BIN_SUMMARY)
        # Digits far under the resolution say nothing, and would not compress.
        fine = np.exp2(np.floor(np.log2(max(self.resolution / unit / 16, 1e-30))))
        with np.errstate(all="ignore"):
            blocks["heights"] = np.rint(64 * np.log2(peaks.heights.T / _units(unit))) / 64
            for table, name, distances in (
                (kept, "level", levels),
                (kept, "plain", plain - plain_centre),
                (summaries, "mean", bins.mean - centre),
            ):
                table[name] = np.clip(np.rint(distances / unit / fine) * fine, -1e38, 1e38)
            for name, reach in (("high", bins.high - bins.mean), ("low", bins.mean - bins.low)):
                steps = np.nan_to_num(np.rint(STEPS * np.log2(reach / unit)) + UNIT_STEP)
                summaries[name] = np.clip(steps, 0, 255)
        blocks["incident"] = np.unique(np.append(peaks.incident, 0), return_inverse=True)[1][:-1]
        return b"".join([head.tobytes(), *map(by_byte, (blocks, kept, summaries))])

    @classmethod
    def of(cls, packed: bytes) -> "Memory":
        packed = upgrade.memory(packed)
        head: Record = np.frombuffer(packed, MEMORY, 1)[0]
        blocks: Record = from_bytes(packed, BLOCK_PEAKS, int(head["blocks"]), MEMORY.itemsize)
        kept_at = MEMORY.itemsize + blocks.nbytes
        kept: Record = from_bytes(packed, KEPT_VALUE, int(head["kept"]), kept_at)
        summaries: Record = from_bytes(packed, BIN_SUMMARY, -1, kept_at + kept.nbytes)
        given = dict(zip(MEMORY.names or (), head.item(), strict=True))
        unit = given["unit"] or 1.0
        mean = given["centre"] + unit * summaries["mean"].astype(float)
        high, low = (
            unit * np.where(steps, np.exp2((steps.astype(float) - UNIT_STEP) / STEPS), 0)
            for steps in (summaries["high"], summaries["low"])
        )
        grid = given["width"], given["origin"], given["first"]
        heights = (np.exp2(np.minimum(blocks["heights"].astype(float), 700)) * _units(unit)).T
        sample = unit * np.array([kept["level"], kept["plain"]], float)
        sample[1] += given["plain_centre"]
        return cls(
            Bins(*grid, mean, mean + high, mean - low, given["count"]),
            Peaks(heights, blocks["incident"].astype(np.int64), given["fill"], given["block"]),
            sample,
            **{name: given[name] for name in _PLAIN_FIELDS},
        )


def checked(packed: bytes) -> bytes:
    """A memory from outside, if a fit can use it."""
    with np.errstate(all="ignore"):
        memory = Memory.of(packed)
    bins, peaks, (levels, plain) = memory.bins, memory.peaks, memory.sample
    sizes = np.array(
        [bins.width, memory.resolution, memory.unit, memory.gain, bins.count, peaks.fill]
    )
    unknown_or_not = np.nan_to_num(np.append(peaks.heights, levels), nan=0.0)
    numbers = np.concatenate([sizes, unknown_or_not, plain, [bins.origin], bins.mean[-1:]])
    if not (
        np.all(np.abs(numbers) < 1e150)
        and sizes.min() >= 0 < bins.width
        and peaks.fill < peaks.block <= LONGEST_BLOCK
        and len(peaks.incident)
    ):
        raise CalibrationError("its memory does not fit together")
    return packed


def _units(unit: float) -> Floats:
    scores = np.arange(len(Score))
    return np.where(scores < Score.REPEATS, unit, np.where(scores == Score.STEADINESS, 1 / unit, 1))
