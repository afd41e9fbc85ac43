"""All that a group keeps of its long past, and its stored form."""

import io
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from calibration.formats import upgrade
from calibration.memory import Memory
from calibration.terms.distribution import Floats
from calibration.threshold.peaks import Peaks


@dataclass(frozen=True)
class Record:
    """A member's peaks in each block, of its jumps, bursts and shifts; and which blocks were calm.

    `memory` is a stream's, and is kept only for a member that has shown some pattern.
    """

    peaks: Floats = field(default_factory=lambda: np.empty((3, 0)))
    calm: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))
    memory: Memory | None = None


@dataclass(frozen=True)
class GroupMemory:
    """The peaks of the group's channels, which were those of `size` members; and a record by column."""

    peaks: Peaks
    size: int
    members: dict[int, Record]

    def packed(self) -> bytes:
        """NumPy's own archive of plain arrays. Members' peaks are base-2 logarithms."""
        records, peaks, file = list(self.members.values()), self.peaks, io.BytesIO()
        memories = [each.memory.packed() if each.memory else b"" for each in records]
        with np.errstate(divide="ignore"):
            heights = np.log2(np.hstack([each.peaks for each in records])).astype("<f2")
        np.savez_compressed(
            file,
            counts=[self.size, peaks.fill, peaks.block],
            heights=peaks.heights,
            incident=peaks.incident,
            members=[
                list(self.members),
                [len(each.calm) for each in records],
                [*map(len, memories)],
            ],
            peaks=heights,
            calm=np.concatenate([each.calm for each in records]),
            memories=np.frombuffer(b"".join(memories), np.uint8),
        )
        return file.getvalue()

    @classmethod
    def of(cls, packed: bytes) -> "GroupMemory":
        saved = np.load(io.BytesIO(packed), allow_pickle=False)
        size, fill, block = saved["counts"].tolist()
        columns, blocks, lengths = saved["members"]
        parts = zip(
            np.split(np.exp2(saved["peaks"].astype(float)), blocks.cumsum()[:-1], axis=1),
            np.split(saved["calm"], blocks.cumsum()[:-1]),
            np.split(saved["memories"], lengths.cumsum()[:-1]),
            strict=True,
        )
        records = (Record(p, c, Memory.of(m.tobytes()) if len(m) else None) for p, c, m in parts)
        scores = upgrade.GROUP_SCORES_2 if "far" in saved else slice(None)
        peaks = Peaks(saved["heights"][scores], saved["incident"], fill, block)
        return cls(peaks, size, dict(zip(columns.tolist(), records, strict=True)))
