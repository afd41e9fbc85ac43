"""The stored format: its records, its version, and the one path by which an older one is upgraded.

It serves the library and the service alike. It lives here, below everything else, because the
compiled loop works on the very records that are stored.
"""

from calibration.formats.compression import compress, decompress
from calibration.formats.records import (
    RECORD,
    RECORD_SIZE,
    WAITING_SAMPLE,
    Buffer,
    Record,
    Tally,
    new_clocks,
)
from calibration.formats.standing import Standing
from calibration.formats.versions import FORMAT, FormatError, readable

__all__ = [
    "FORMAT",
    "RECORD",
    "RECORD_SIZE",
    "WAITING_SAMPLE",
    "Buffer",
    "FormatError",
    "Record",
    "Standing",
    "Tally",
    "compress",
    "decompress",
    "new_clocks",
    "readable",
]
