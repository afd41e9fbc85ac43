"""A detector and its state as the compiled loop sees them.

A detector arrives as one buffer and its state as another, which keeps a call under a microsecond
or two. The detector is a HEADER, then LANE, TERM and SHIFT records, and then its conditioning: BIN
records, or what `Tracking.packed` or `Panel.packed` gives.
 A channel is one conditioned form of the values. A lane is
one target's statistic, fed from one channel.
"""

from enum import IntEnum
from typing import NamedTuple

from calibration.engine.compiling import compiled, viewed
from calibration.formats.records import LANE_STATE, MAX_LAGS, PROGRESS, Buffer, Record, record


class Shape(IntEnum):
    ODD = 0
    EVEN = 1
    ABOVE = 2
    BELOW = 3
    LOG = 4
    X_LOG = 5
    RAMP = 6


class Channel(IntEnum):
    INNOVATION = 0  # what the season and the recent past do not explain
    SCREENED = 1  # the residual, less its lone outliers
    RESIDUAL = 2  # what the season does not explain
    DEVIATION = 3  # the same in the stream's units
    # The rest exist only where the level is tracked. A group pools some of them over its members.
    SHARP = 4  # from the median of the last few
    BURST = 5  # the mean of several, from the short level
    USUAL = 6  # from the usual level
    RANGE = 7  # from the long level, with the cycles left in
    MANY = 8  # only a group has this
    ROUGHNESS = 9  # the mean move from one value to the next
    REPEATS = 10  # how often this very value has come again
    WAIT = 11  # observations since the last switch
    VALUE = 12  # the value, or a counter's rate
    NEAR = 13  # SHARP in the stream's units
    SHOWN = 14  # USUAL in the stream's units
    SHORT = 15  # from the short level, in the stream's units
    RUN = 16  # observations in a row on this side of the short level
    LEVEL = 17  # from the median of the long past
    MOVE = 18  # the size of the move from the last value
    PLAIN = 19  # the value less any trend


FIXED_ROWS, ROWS = Channel.DEVIATION + 1, len(Channel)

HEADER = record(
    "location scale period origin gain lag_low lag_high lone_low lone_high drift offset"
    " noise least least_share tolerated_share wait fading",
    "lanes terms bins order standardize summing incidents quiet shifts tracked grouped compared side",
    ar=MAX_LAGS,
    heights=2,
    areas=2,
)
# A lane's `heights` are its threshold, and what that would be at so many levels, each ten times the last.
DECADES = 6
LANE = record(
    "constant threshold mean variance least_gap recovery",
    "channel terms memoryless rise fall",
    heights=DECADES,
)
TERM = record("shape centre power clip weight")
SHIFT = record("since by")
BIN = record("offset spread")
TRACKING = record(
    "level centre median radius usual_roughness slope origin step jump wrap long",
    "rate cycles side",
)
CYCLE = record("period origin", "bins kinds monthly", starts=7)
PHASE = record("offset rise above below")
# A group's conditioning is a PANEL, its MEMBERs, their trackings, and then each block's weights.
PANEL = record("following", "members blocks windows side weights_at")
# Scales are inverted, so that a member which has no part has 0.
MEMBER = record(
    "jump burst shift noise centre spread knee cap least least_share like like_size",
    "column start stop block",
    tolerated=2,
)

# That of peers and ratios is a COMPARISON, and then its spreads.
COMPARISON = record("threshold least least_share", "peers ratios logs rate side")

_HEADER, _LANE, _TERM, _SHIFT = (r.itemsize for r in (HEADER, LANE, TERM, SHIFT))
_PROGRESS, _LANE_STATE = PROGRESS.itemsize, LANE_STATE.itemsize


class Parts(NamedTuple):
    header: Record
    lanes: Record
    terms: Record
    shifts: Record
    conditioning: Buffer
    now: Record
    statistics: Record
    trackers: Buffer


@compiled(inline="always")  # numba cannot return a record in a tuple
def parts(program: Buffer, state: Buffer) -> Parts:
    header: Record = viewed(program, HEADER)[0]
    terms_at = _HEADER + header.lanes * _LANE
    shifts_at = terms_at + header.terms * _TERM
    conditioning_at = shifts_at + header.shifts * _SHIFT
    trackers_at = _PROGRESS + header.lanes * _LANE_STATE
    return Parts(
        header,
        viewed(program[_HEADER:terms_at], LANE),
        viewed(program[terms_at:shifts_at], TERM),
        viewed(program[shifts_at:conditioning_at], SHIFT),
        program[conditioning_at:],
        viewed(state, PROGRESS)[0],
        viewed(state[_PROGRESS:trackers_at], LANE_STATE),
        state[trackers_at:],
    )
