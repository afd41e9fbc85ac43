"""Counts that come with their denominators, as ratios."""

from dataclasses import replace

import numpy as np

from calibration.online.state.batches import Batch, Frame, title
from calibration.online.state.profile import Profile
from calibration.online.state.settings import GROUP_HISTORY, TAIL
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.errors import CalibrationError

# A stream of ratios has rows as a group does, with this one member.
MEMBER = "ratio"


def as_rows(sent: Batch | Frame) -> Frame:
    if isinstance(sent, Frame):
        return sent
    out_of = None if sent.out_of is None else sent.out_of[:, np.newaxis]
    return Frame((MEMBER,), sent.values[:, np.newaxis], sent.times, sent.ended, out_of)


def divided(sent: Frame) -> Floats:
    """The values as they are watched. A denominator of 0 gives none."""
    if sent.out_of is None:
        return sent.values
    if sent.out_of.shape != sent.values.shape:
        raise CalibrationError("out_of must have one denominator for each value.")
    if np.any(sent.out_of < 0) or np.any((sent.values < 0) & (sent.out_of > 0)):
        raise CalibrationError("A value and its out_of are counts, so neither can be negative.")
    with np.errstate(all="ignore"):
        usable = (sent.out_of > 1 / LARGEST) & (np.maximum(sent.out_of, sent.values) < LARGEST)
        return np.where(usable, sent.values / sent.out_of, np.nan)


def checked(profile: Profile, sent: Frame, observations: int) -> Profile:
    """Its first observation says whether it is of ratios, and all others must be of that kind."""
    given = sent.out_of is not None
    if given == profile.ratios or not (given or np.isfinite(sent.values).any()):
        return profile
    if observations or profile.version:
        has, remedy = (
            ("counts with out_of", "Give") if profile.ratios else ("plain values", "Leave out")
        )
        raise CalibrationError(
            f"{title(profile.name)!r} began with {has}. {remedy} out_of, or delete it to start again."
        )
    capacity = GROUP_HISTORY if profile.options.capacity == TAIL else profile.options.capacity
    options = replace(profile.options, capacity=capacity, counter=False)
    return replace(profile, ratios=given, options=options)
