"""Observations as they travel from intake to a monitor."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.errors import BadInputError

Floats = NDArray[np.float64]

LONGEST_NAME = 1024


class Batch(NamedTuple):
    """Values for one stream, in the order given.

    NaN stands for a value that is `missing` or not a number, and in `times` (Unix seconds) for a
    value with no timestamp. `times` is empty when none has one.
    """

    values: Floats
    times: Floats = np.empty(0)
    missing: int = 0


def stream_name(name: object) -> str:
    """The name, if a stream may have it."""
    if not isinstance(name, str) or name in ("", ".", ".."):
        raise BadInputError('A stream needs a name, as text such as "api.latency".')
    if len(name) > LONGEST_NAME or not name.isprintable():
        raise BadInputError(
            f"The stream name {name[:40]!r} has control characters, or over {LONGEST_NAME} "
            "characters. Use a shorter name of printable text."
        )
    return name
