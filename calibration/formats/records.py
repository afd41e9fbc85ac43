"""The binary records that are stored, all little-endian. A change to any is a new format."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Buffer = NDArray[np.uint8]
Record = Any  # numba passes NumPy's structured scalars, whose fields have no static types

MAX_LAGS = 8
# The latest residuals, against whose median a sharp change is seen.
RECENT = 7


def record(floats: str, integers: str = "", **lists: int) -> np.dtype[np.void]:
    """A record of the named integers, then floats, then lists of floats with these lengths."""
    return np.dtype(
        [(name, "<i8") for name in integers.split()]
        + [(name, "<f8") for name in floats.split()]
        + [(name, "<f8", (length,)) for name, length in lists.items()]
    )


# A detector's state is a PROGRESS, a LANE_STATE for each lane, and TRACKERS if it has any.
PROGRESS = record(
    "run_time run_sum side peak recovery held_sum held_squares recent_sum recent_squares rarity",
    "index last_outlier run_start lead opened last_crossing held recent lasting",
    lags=MAX_LAGS,
)
LANE_STATE = record("statistic walk onset_time sum size", "onset")
TRACKERS = record(
    "short usual long centre residual burst wander roughness run total clock above below",
    "count repeats wait primed",
    recent=RECENT,
    raw=3,
)


# Earlier runs of timestamps that a stream remembers, beside the one that it is in.
RUNS = 6
# In place of TRACKERS, a group has a POOL, TRACKERS for each member, and a MEMBER_STATE for each. If its
# members are independent, WINDOW 32-bit floats for each follow.
POOL = record("peak away", "count lull", odd=5)
MEMBER_STATE = record(
    "level moved lasting value deviation jump burst shift odd score lag older", recent=2
)
WINDOW = 48
# Peers and ratios have a COMPARED for each column instead. Its lists are for a rise and for a fall.
COMPARED = record(
    "value past_count past_total total clock",
    "absent named",
    **dict.fromkeys(("walk", "top", "rows", "sum", "out_of", "reference"), 2),
)
# A group's state ends with a MEMBER_CLOCK for each column, the WAITING_SAMPLEs that are in no row yet, and
# a PENDING. `service/ingest/assembly.py` says what the fields mean.
MEMBER_CLOCK = record(
    "last taken due interval total adjusted row_time", "counter turn strays most_waiting valued"
)
WAITING_SAMPLE = np.dtype([("column", "<i4"), ("time", "<f8"), ("value", "<f8")])
PENDING = record("overdue_since", "members")


def new_clocks(count: int) -> Record:
    clocks: Record = np.zeros(count, MEMBER_CLOCK)
    clocks["last"], clocks["taken"], clocks["due"], clocks["valued"] = np.nan, -np.inf, np.inf, -1
    clocks["total"] = np.nan
    return clocks


def packed_pending(clocks: Record, samples: Record, overdue_since: float) -> bytes:
    """Those three parts, and then their size in bytes."""
    end = np.array([(len(clocks), overdue_since)], PENDING)
    parts: bytes = clocks.tobytes() + samples.tobytes() + end.tobytes()
    return parts + len(parts).to_bytes(8, "little")


class Tally(NamedTuple):
    """The head of a stream's stored state: what it has been sent, and where its clock stands.

    The present run of timestamps goes from `run_start` to `watermark`. An earlier run with a size of 0
    is a free place.
    """

    observations: int = 0
    position: int = 0  # counts skipped values too
    kept: int = 0  # observations in the history
    missing: int = 0
    non_finite: int = 0
    duplicate_or_late: int = 0
    future: int = 0
    unheard: int = 0  # values in a row that gave no observation
    strays: int = 0  # of those, the ones that were late but not seen before
    run_size: int = 0
    last_seen: float = 0.0  # an observation, by the service's clock
    last_sent: float = 0.0  # any value, by the service's clock
    last_value: float = np.nan
    last_time: float = np.nan
    total: float = np.nan  # a counter's last reading
    total_time: float = np.nan
    run_start: float = np.inf
    watermark: float = -np.inf
    usual_gap: float = 0.0
    leap: float = 0.0  # the gap that began the present run
    starts: Any = (0.0,) * RUNS
    ends: Any = (0.0,) * RUNS
    sizes: Any = (0.0,) * RUNS


_TYPES: dict[object, Any] = {int: "<i8", float: "<f8", Any: ("<f8", (RUNS,))}
TALLY = np.dtype([(name, _TYPES[kind]) for name, kind in Tally.__annotations__.items()])
TALLY_SIZE = TALLY.itemsize
TALLY_COUNTS = tuple(name for name, kind in Tally.__annotations__.items() if kind is int)
# Statistics are recorded in 128ths of their thresholds. Later targets share the last slot.
SLOTS, FULL = 4, 128
TIMED = 1 << 31
# One observation in a stream's history. `position` is modulo TIMED, plus TIMED if `time` is the
# sender's own. `deviation` is from the baseline, and NaN if the stream was still learning.
RECORD = np.dtype(
    [
        ("value", "<f8"),
        ("time", "<f8"),
        ("position", "<u4"),
        ("deviation", "<f4"),
        ("statistics", "u1", (SLOTS,)),
    ]
)
RECORD_SIZE = RECORD.itemsize
# An observation from the surroundings of an alarm, kept after the history has lost it.
EXCERPT = np.dtype([("index", "<i8"), ("record", RECORD)])


# A tracked stream's memory is a MEMORY, `blocks` BLOCK_PEAKS, `kept` KEPT_VALUEs, and then BIN_SUMMARYs.
# Each of the three tables is stored `by_byte`.
# It is written only by a fit, so it may be older than its stream. Its `mark` says that it is not.
MEMORY = record(
    "resolution unit gain width origin centre plain_centre",
    "mark first count fill block blocks folded_at still known on_trial kept learnt solved_at",
)
MEMORY_MARK = int.from_bytes(b"memory 3", "little")
# Heights are base-2 logarithms.
BLOCK_PEAKS = np.dtype([("heights", "<f2", (17,)), ("incident", "u1")])
KEPT_VALUE = np.dtype([("level", "<f4"), ("plain", "<f4")])
# The mean is from `centre`, in units. The highest and lowest values are distances from the mean, as
# logarithms with this many steps to a doubling and one unit at this step; step 0 is no distance.
BIN_SUMMARY = np.dtype([("mean", "<f4"), ("high", "u1"), ("low", "u1")])
STEPS, UNIT_STEP = 8, 96


def by_byte(table: Record) -> bytes:
    """Every record's first byte, then every second byte, and so on. That compresses a fifth better."""
    return bytes(table.view(np.uint8).reshape(len(table), table.itemsize).T.tobytes())


def from_bytes(stored: bytes, dtype: np.dtype[np.void], count: int, offset: int) -> Record:
    """The table that `by_byte` stored at this offset. With a `count` of -1 it goes on to the end."""
    found = np.frombuffer(stored, np.uint8, max(count * dtype.itemsize, -1), offset)
    return np.frombuffer(found.reshape(dtype.itemsize, -1).T.tobytes(), dtype)
