"""The one path by which what an older release stored becomes today's format.

Each function takes a document of any version that this program reads, and gives today's. A stream in
Redis is upgraded as it is read, and written back only by its own next commit. So there is no
migration to interrupt: a stream is always whole, in one format or the other.

| format | what it adds |
|---|---|
| 1 | |
| 2 | A report's `standing`. Tracked detectors, with their TRACKERS, memory and excerpts. A tally's runs. |
| 3 | Rarity, in a detector and its PROGRESS. A memory's sample and further peaks. |
| | Problems with codes. A group's coverage, and its members' clocks. |
"""

from typing import Any

import numpy as np

from calibration.formats.records import (
    BIN_SUMMARY,
    BLOCK_PEAKS,
    MEMORY,
    MEMORY_MARK,
    PROGRESS,
    RUNS,
    TALLY,
    TALLY_SIZE,
    WAITING_SAMPLE,
    Record,
    Tally,
    by_byte,
    new_clocks,
    packed_pending,
    record,
)
from calibration.formats.standing import standing
from calibration.formats.versions import FORMAT, readable

_TALLY_1 = record(
    "last_seen last_value last_time watermark usual_gap before_leap leap_start leap_end total total_time",
    "observations position kept missing non_finite duplicate_or_late future since_leap",
)
_PROGRESS_2 = record(
    "run_time run_sum side peak recovery held_sum held_squares recent_sum recent_squares",
    "index last_outlier run_start lead opened last_crossing held recent",
    lags=8,
)
_MEMORY_2 = record(
    "resolution unit gain width origin centre",
    "first count fill block blocks folded_at still known on_trial",
)
_BLOCK_PEAKS_2 = np.dtype([("heights", "<f2", (9,)), ("incident", "u1"), ("far", "u1", (2,))])
# For the first of today's scores, format 2's of the same kind. The others start unknown.
_SCORES_2 = [0, 0, 1, 2, 5, 3, 4]
# The same for all of a group's.
GROUP_SCORES_2 = [0, 1, 2, 7, 3]
_PROBLEMS_2 = {
    "Members whose timestamps lag": "odd_clock",
    "Members that its calibration lacks": "uncalibrated_member",
    "It has the most members": "too_many_members",
    "Meanwhile it is watched without": "setting_unmet",
}


def state(stored: bytes, version: int, calibrated: bool, grouped: bool) -> bytes:
    """A stream's state in Redis. `grouped` says that it ends as a whole group's does."""
    size = int.from_bytes(stored[-8:], "little")
    if version < 3 and grouped and size:
        stored = stored[: -8 - size] + _pending(np.frombuffer(stored[-8 - size : -8], "<f8"))
    if version < 2:
        old = np.frombuffer(stored, _TALLY_1, 1)[0]
        tally = _tally(dict(zip(_TALLY_1.names or (), old.item(), strict=True)))
        stored = np.array([tuple(tally)], TALLY).tobytes() + stored[_TALLY_1.itemsize :]
    if version < 3 and calibrated:
        progress = _widened(np.frombuffer(stored, _PROGRESS_2, 1, TALLY_SIZE), PROGRESS)
        stored = (
            stored[:TALLY_SIZE] + progress.tobytes() + stored[TALLY_SIZE + _PROGRESS_2.itemsize :]
        )
    return stored


def _pending(numbers: Record) -> bytes:
    """Format 2 had the count of members, each one's latest time, and the open rows after their times."""
    count = int(numbers[0])
    clocks, table = new_clocks(count), numbers[1 + count :].reshape(-1, 1 + count)
    clocks["last"] = numbers[1 : 1 + count]
    clocks["due"] = np.where(np.isfinite(clocks["last"]), clocks["last"], np.inf)
    columns, rows = np.nonzero(~np.isnan(table[:, 1:].T))
    samples = np.zeros(len(rows), WAITING_SAMPLE)
    samples["column"], samples["time"] = columns, table[rows, 0]
    samples["value"] = table[rows, 1 + columns]
    return packed_pending(clocks, samples, 0.0)


def memory(stored: bytes) -> bytes:
    """A tracked stream's memory, or a group member's."""
    if int.from_bytes(stored[:8], "little") == MEMORY_MARK:
        return stored
    old = np.frombuffer(stored, _MEMORY_2, 1)
    peaks = np.frombuffer(stored, _BLOCK_PEAKS_2, int(old["blocks"][0]), old.nbytes)
    head, blocks = _widened(old, MEMORY), np.zeros(len(peaks), BLOCK_PEAKS)
    head["mark"], blocks["heights"], blocks["incident"] = MEMORY_MARK, np.nan, peaks["incident"]
    blocks["heights"][:, : len(_SCORES_2)] = peaks["heights"][:, _SCORES_2]
    blocks["heights"][:, 9] = peaks["heights"][:, 6]  # repeats
    bins = np.frombuffer(stored, BIN_SUMMARY, offset=old.nbytes + peaks.nbytes)
    return bytes(head.tobytes() + by_byte(blocks) + by_byte(bins))


def _widened(old: Record, dtype: np.dtype[np.void]) -> Record:
    """The same records, with each new field 0."""
    new = np.zeros(len(old), dtype)
    for name in old.dtype.names:
        new[name] = old[name]
    return new


def profile(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """Only remote write gave labels. A stream that a user may have calibrated since is left to them."""
    if version < 2:
        remote = saved.get("labels") and saved.get("adapt") and not saved.get("seeded_to")
        saved = saved | {"remote": bool(remote)}
    return _with_source(_with_problems(saved), saved.get("adapt", False)) if version < 3 else saved


def _with_source(saved: dict[str, Any], adapt: bool) -> dict[str, Any]:
    """A stream that may have been calibrated by a user is theirs. One that calibrated itself counts its
    alarms from after its warm-up, and has no sample before its history."""
    own = adapt and saved.get("counted_from") and not saved.get("seeded_to")
    theirs = saved.get("version") and not (saved.get("remote") or own)
    return saved | {"source": "calibration" if theirs else "default"}


def _with_problems(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had two messages, and only their words told what kind of problem they were."""
    saved = dict(saved)
    skipping, other = saved.pop("deaf", None), saved.pop("problem", None)
    codes = (code for words, code in _PROBLEMS_2.items() if words in str(other))
    messages = {"skipping": skipping, next(codes, "fit_failed"): other}
    return saved | {"problems": [{"code": k, "message": v} for k, v in messages.items() if v]}


def _tally(old: dict[str, Any]) -> Tally:
    """Format 1 knew that all up to the watermark was seen, but for the hole that its last leap left."""
    new = Tally(**{name: old[name] for name in old if name in Tally._fields})
    new = new._replace(last_sent=new.last_seen)
    if not np.isfinite(new.watermark):
        return new
    earliest, size = -1e11, max(new.observations, 1)
    new, run = new._replace(run_start=earliest, run_size=size), (0.0, 0.0, 0.0)
    if old["since_leap"]:
        new = new._replace(run_start=old["leap_start"], run_size=old["since_leap"])
        run = (earliest, old["before_leap"], size) if np.isfinite(old["before_leap"]) else run
    elif old["leap_start"] <= old["leap_end"]:
        run = (old["leap_start"], old["leap_end"], 1.0)
    starts, ends, sizes = ([each] + [0.0] * (RUNS - 1) for each in run)
    return new._replace(starts=starts, ends=ends, sizes=sizes)


def calibration(saved: Any) -> Any:
    """A saved calibration. One that is damaged comes back for its reader to find out how."""
    if (version := _version(saved, "This calibration")) == FORMAT:
        return saved
    try:
        report, level = saved["report"], saved["report"]["false_alarm"]
        saved = saved | {"detector": saved["detector"] | {"arl0": level["arl0"]}}
        if version < 2:
            size = report["sample"]["size"]
            found = standing(level["basis"], level["threshold"], level["arl0"], size)
            level = level | dict(zip(("standing", "grounds"), found, strict=True))
            saved = saved | {"report": report | {"false_alarm": level}}
    except (KeyError, TypeError, ValueError):
        pass
    return saved | {"format": FORMAT}


def export(saved: Any) -> Any:
    """A stream's export. The calibration within it states its own version."""
    if (version := _version(saved, "This export")) < 2:
        old = {k: float(v) if isinstance(v, str) else v for k, v in saved["tally"].items()}
        tally = {
            name: str(each) if isinstance(each, float) and not np.isfinite(each) else each
            for name, each in _tally(old)._asdict().items()
        }
        saved = saved | {"tally": tally}
    if version < 3 and "life" in saved:
        adapt = saved.get("settings", {}).get("adapt", False)
        saved = saved | {"life": _with_source(_with_problems(saved["life"]), adapt)}
    if version < 3 and saved.get("progress"):
        saved = saved | {"progress": saved["progress"] | {"rarity": 0.0, "lasting": 0}}
    return saved | {"format": FORMAT}


def _version(saved: Any, what: str) -> int:
    return readable(saved.get("format") if isinstance(saved, dict) else None, what)
