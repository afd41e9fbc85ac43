"""Compiled: which timestamps are new to a stream, even if its sender's clock has been wrong.

A stream remembers runs of timestamps. A leap ahead begins a new run, and leaves a hole behind it. What
lies in a run is never taken again, and runs only grow or merge, so no retry counts twice. What lies in a
hole has not been seen: it is late, or it is true time coming back after a wrong clock.
"""

import numpy as np

from calibration.engine.compiling import inner
from calibration.formats.records import RUNS, Record, Tally

# A leap is a gap of this many usual ones, so a smaller mistake costs fewer observations than this.
_LEAP_GAPS = 8.0
_MINUTE, _HOUR, _MONTH = 60.0, 3600.0, 30 * 86400.0
# Observations after which a leap is believed. Then only this many strays in a row take the stream back,
# or the larger number if they come from before all that it has seen.
_CONFIRMED, _STRAYS, _EARLIEST_STRAYS = 16, 3, 16
# Values in a row that may be skipped before the stream counts as unwatched.
MOST_REJECTED = 20
# A scrape within this share of the usual gap is another server's. At a half or more, a stream could
# settle on taking every second scrape of one server.
_TOO_SOON = 0.4
# No more servers than this scrape one target.
_MOST_SERVERS = 4


@inner(forceinline=True)
def _leap(tally: Record) -> float:
    return float(_LEAP_GAPS * tally.usual_gap if tally.usual_gap else _HOUR)


@inner()
def _before(tally: Record, time: float) -> int:
    """Of the earlier runs that start by this time, the one that ends last; or -1."""
    found = -1
    for i in range(RUNS):
        if tally.sizes[i] and tally.starts[i] <= time:
            found = i if found < 0 or tally.ends[i] > tally.ends[found] else found
    return found


@inner()
def _after(tally: Record, run: int) -> int:
    """The earlier run that starts next after this one, or -1."""
    found, starts = -1, tally.starts
    for i in range(RUNS):
        if starts[i] > starts[run] or (starts[i] == starts[run] and i > run):
            found = i if found < 0 or starts[i] < starts[found] else found
    return found


@inner()
def _remember(tally: Record, start: float, end: float, size: float) -> None:
    """Keep a run. With no free place, the smallest joins the next: true time least likely follows it."""
    starts, ends, sizes = tally.starts, tally.ends, tally.sizes
    free = 0
    for i in range(RUNS):
        free = i if sizes[i] < sizes[free] else free
    if sizes[free] > 0:
        free = joined = -1
        for i in range(RUNS):
            following = _after(tally, i)
            if following >= 0 and (
                free < 0
                or sizes[i] < sizes[free]
                or (sizes[i] == sizes[free] and starts[i] < starts[free])
            ):
                free, joined = i, following
        starts[joined], ends[joined] = starts[free], max(ends[free], ends[joined])
    starts[free], ends[free], sizes[free] = start, end, size


@inner()
def _move(tally: Record, time: float, resumed: int) -> None:
    """Leave the present run, for a new one or to carry on an earlier one."""
    start, size = time, 0
    if resumed >= 0:
        start, size, tally.sizes[resumed] = tally.starts[resumed], int(tally.sizes[resumed]), 0
    if tally.run_size:
        _remember(tally, tally.run_start, tally.watermark, float(tally.run_size))
    tally.run_start, tally.run_size = start, size


@inner()
def _resumes(tally: Record, time: float, run: int) -> bool:
    """Whether a timestamp carries on from an earlier run, whose pace is then the usual one again."""
    if run < 0:
        return False
    if tally.sizes[run] > 1:
        pace = (tally.ends[run] - tally.starts[run]) / (tally.sizes[run] - 1)
        tally.usual_gap = min(tally.usual_gap, pace)
    # True time has gone on for as long as the wrong clock did.
    return bool(time - tally.ends[run] <= (_LEAP_GAPS + tally.run_size / 4) * _leap(tally))


@inner()
def _comes_back(tally: Record, time: float, now: float, before: int) -> bool:
    """Whether an unseen timestamp behind the present run is to be followed. If not, it is now seen."""
    distance, slack = tally.run_start - time, _MINUTE + min(_leap(tally), _HOUR)
    ahead = tally.watermark > now + slack and time < (now + tally.run_start) / 2
    nearer = time - tally.ends[before] < distance if before >= 0 else distance > _MONTH
    if before >= 0 and tally.sizes[before] < 1:  # a late block's values are near each other too
        nearer &= distance > _HOUR
    if ahead or (tally.run_size <= _CONFIRMED and nearer):
        return True
    follows = _resumes(tally, time, before)
    tally.strays = tally.strays + 1 if follows else 1
    first = before < 0 or (tally.sizes[before] < 1 and _before(tally, tally.starts[before] - 1) < 0)
    enough = tally.strays >= (_EARLIEST_STRAYS if first else _STRAYS)
    if enough and distance > _HOUR * first and abs(tally.watermark - now) > slack:
        return True
    if follows:
        tally.ends[before] = time
    else:
        _remember(tally, time, time, 0.5)
    return False


@inner()
def _is_unusual_but_new(tally: Record, time: float, now: float) -> bool:
    before = _before(tally, time)
    end = tally.ends[before] if before >= 0 else -np.inf
    if time >= tally.run_start:
        end = max(end, tally.watermark)
    if time <= end:
        # A clock that was ahead has claimed the present, and nothing else has come for a minute.
        waited = tally.unheard >= MOST_REJECTED and now - tally.last_seen >= _MINUTE
        if not (waited and abs(time - now) < 5 * _MINUTE < end - now):
            return False
        for run in range(RUNS):
            tally.sizes[run] = 0
        tally.run_start, tally.run_size, tally.usual_gap = time, 0, 0.0
    elif time < tally.run_start and tally.run_size:
        if not _comes_back(tally, time, now, before):
            return False
        tally.leap = 0.0
        _move(tally, time, before if _resumes(tally, time, before) else -1)
    else:
        gap, resumes = (
            time - tally.watermark,
            end > tally.watermark and _resumes(tally, time, before),
        )
        if tally.run_size == 1 and gap / 2 < tally.leap < 2 * gap:  # the stream has slowed
            tally.usual_gap = min(gap, tally.leap)
        tally.leap = gap if tally.run_size and not resumes else 0.0
        if gap > _leap(tally) or resumes:
            _move(tally, time, before if resumes else -1)
    return True


@inner(forceinline=True)
def is_new(tally: Record, time: float, now: float) -> bool:
    """Whether a timestamp is new to the stream. If it is, the stream's clock moves to it."""
    gap = time - tally.watermark
    usual = 0 < gap <= _leap(tally)
    for i in range(RUNS):
        usual &= tally.ends[i] <= tally.watermark or tally.starts[i] > time or not tally.sizes[i]
    if usual:
        tally.usual_gap += (gap - tally.usual_gap) / 8 if tally.usual_gap else gap
    elif not _is_unusual_but_new(tally, time, now):
        return False
    tally.watermark, tally.run_size, tally.strays = time, tally.run_size + 1, 0
    return True


@inner(forceinline=True)
def is_new_scrape(tally: Record, time: float, now: float) -> bool:
    """As `is_new`, for a series that has a steady pace, and that several servers may each send.

    Their samples come in close clusters, of which the first is taken. A rate over the moment between
    two of them would be mostly noise.
    """
    gap = time - tally.watermark
    if 0 < gap < _TOO_SOON * tally.usual_gap:
        tally.strays += 1
        if tally.strays < _MOST_SERVERS:
            return False
        tally.usual_gap = gap / tally.strays  # the pace itself has quickened
    after_cluster = 1 < tally.run_size <= _MOST_SERVERS and _leap(tally) < gap <= _HOUR
    if not is_new(tally, time, now):
        return False
    if after_cluster:  # the gaps that it had learnt were those within a cluster
        tally.usual_gap = gap
    return True


def afresh(tally: Tally) -> Tally:
    """For a reset: a stream that is skipping all its values forgets which timestamps it has seen."""
    if tally.unheard < MOST_REJECTED:
        return tally
    names = (
        "unheard",
        "strays",
        "run_size",
        "run_start",
        "watermark",
        "usual_gap",
        "leap",
        "sizes",
    )
    return tally._replace(**{name: Tally._field_defaults[name] for name in names})
