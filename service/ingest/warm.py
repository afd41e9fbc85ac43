"""Compiling ahead of need: the detector's code, and the service's own."""

import numpy as np

from calibration import online
from calibration.online import NOTHING_PENDING, Pending
from service.ingest import assembly


def watching() -> None:
    """Load all the compiled code that ingest runs."""
    online.warm_ingest()
    pending, one = Pending.of(NOTHING_PENDING, 1), np.ones(1)
    assembly.assemble(pending, 0.0, np.zeros(1, np.intp), one, one, [], 1.0)


def everything() -> None:
    """As `watching`, and all that a calibration runs."""
    watching()
    online.warm_fits()
