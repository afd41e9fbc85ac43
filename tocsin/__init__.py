"""Change detection for numeric streams, at the false-alarm rate that you ask for.

`Detector` takes values one at a time, and `detect` searches a pandas Series or DataFrame. Both learn by
themselves. `calibrate` fits a fixed detector to a sample. Only the names below are public.
"""

from service.compiling import notice  # isort: skip  # it finds numba's cache a place, so it is first

from calibration import (
    Alarm,
    Calibration,
    CalibrationError,
    Evaluation,
    Run,
    Spec,
    calibrate,
    evaluate,
)
from tocsin.detection import detect
from tocsin.detector import Detector

notice.arrange()

__all__ = [
    "Alarm",
    "Calibration",
    "CalibrationError",
    "Detector",
    "Evaluation",
    "Run",
    "Spec",
    "calibrate",
    "detect",
    "evaluate",
]
