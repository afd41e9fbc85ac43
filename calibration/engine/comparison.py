"""The parameters by which peers and ratios are compared, as the compiled loop reads them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.engine import comparing
from calibration.engine.layout import COMPARISON
from calibration.engine.relevance import Relevance
from calibration.formats.records import COMPARED, Buffer, Record
from calibration.terms.distribution import Floats


class Survey(NamedTuple):
    """The statistic at each row, what `comparing.survey` shows of each member, and the state at the end."""

    path: Floats
    each: Floats
    state: Buffer


@dataclass(frozen=True)
class Comparison:
    """Members are compared with their `peers`, or each with its own past, and alarm at `threshold`.

    `spreads` has two numbers for each column, and the last two serve all further ones: the variance of a
    distance beyond that of counting, and the distance that is ordinary however long it lasts. Distances are
    relative for `ratios` and with `logs`. With `rate` the values are running totals.
    """

    peers: bool
    ratios: bool
    threshold: float
    spreads: tuple[float, ...]
    logs: bool = False
    rate: bool = False
    timed: bool = True

    def packed(self, relevance: Relevance) -> bytes:
        head: Record = np.zeros(1, COMPARISON)
        for name in ("peers", "ratios", "threshold", "logs", "rate"):
            head[name] = getattr(self, name)
        head["side"], head["least"] = relevance.side, relevance.least
        head["least_share"] = max(relevance.least_share, relevance.tolerated_share)
        return bytes(head.tobytes() + np.array(self.spreads, float).tobytes())

    @property
    def sound(self) -> bool:
        return len(self.spreads) >= 2 and len(self.spreads) % 2 == 0

    def survey(self, relevance: Relevance, pairs: Floats, clock: Floats) -> Survey:
        """Rows that have a value and a denominator for each member, from a fresh state."""
        members = pairs.shape[1] // 2
        state: Buffer = np.zeros(members * COMPARED.itemsize, np.uint8)
        each = np.full((len(pairs), comparing.SHOWN, members), np.nan)
        packed = np.frombuffer(self.packed(relevance), np.uint8).copy()
        return Survey(comparing.survey(packed, state, pairs, clock, each), each, state)
