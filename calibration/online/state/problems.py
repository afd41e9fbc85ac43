"""Why a stream or a group is not watched as was asked."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import ConfigDict

from calibration.terms.distribution import LARGEST, Floats

Code = Literal[
    "skipping",
    "fit_failed",
    "setting_unmet",
    "out_of_range",
    "partly_watched",
    "odd_clock",
    "too_many_members",
    "uncalibrated_member",
]
# Each fit decides these anew.
OF_A_FIT: tuple[Code, ...] = (
    "fit_failed",
    "setting_unmet",
    "out_of_range",
    "too_many_members",
    "uncalibrated_member",
)


@dataclass(frozen=True, slots=True)
class Problem:
    """A `code` for programs, and a `message` with the cause and the remedy."""

    __pydantic_config__ = ConfigDict(title="StreamProblem", extra="forbid", str_max_length=4096)

    code: Code
    message: str


def out_of_range(values: Floats) -> Problem | None:
    """If most values of a stream, or of a group's member, are too large or too small to tell apart."""
    sizes = np.abs(values)
    outside = (sizes >= LARGEST) | ((sizes > 0) & (sizes < 1e3 / LARGEST))
    if not np.any(2 * outside.sum(axis=0) > np.sum(sizes > 0, axis=0)):
        return None
    message = (
        "Values over 1e100 or under 1e-97 in size cannot be told apart. Send them in other units."
    )
    return Problem("out_of_range", message)
