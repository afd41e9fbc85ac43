"""Compiling ahead of need: the detector's code, and the service's own."""

import numpy as np

from calibration.formats.records import Tally
from calibration.online import warm
from calibration.online.state.pending import NOTHING_PENDING, Pending
from service.ingest import assembly


def watching() -> None:
    """Load all the compiled code that ingest runs."""
    warm.watching()
    pending, one = Pending.of(NOTHING_PENDING, 1), np.ones(1)
    assembly.assemble(pending, Tally(), np.zeros(1, np.intp), one, one, [])


def everything() -> None:
    """As `watching`, and all that a calibration runs."""
    watching()
    warm.fitting()
