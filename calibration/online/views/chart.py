"""What the page plots: a stream's latest observations, and what it keeps of earlier ones."""

import math
from dataclasses import replace

import numpy as np

from calibration.baseline import trend
from calibration.engine.comparing import REFERENCE
from calibration.engine.detector import Detector
from calibration.engine.members import EXPECTED, SHOWN
from calibration.engine.relevance import Relevance
from calibration.formats.records import EXCERPT, FULL, SLOTS, TIMED, Record
from calibration.group.survey import survey
from calibration.memory import Memory
from calibration.online.fits import learning
from calibration.online.fits.learning import Model
from calibration.online.state.history import History
from calibration.online.state.profile import Json, Profile
from calibration.online.state.ranges import HIGH, LOW, MEAN, Ranges
from calibration.terms.distribution import Floats

# A longer history is thinned, keeping each stretch's extremes.
MOST_POINTS = 12_000


def plot(profile: Profile, history: History, model: Model, most: int = MOST_POINTS) -> Json:
    """Observations with their baseline, and each statistic as a share of its threshold.

    Before the latest observations come the excerpts of earlier alarms, and points that each stand for a
    stretch: those have its mean as their value, and its `least` and `most`.
    """
    history = history.between(profile.marks.seeded_to, history.end)
    points = _points(history.records, np.arange(history.start, history.end), profile.fit.rate)
    points, timed = points[history.thinned(most)], bool(len(points)) and history.timed
    earlier, ranges = points[:0], np.empty((2, 0))
    if profile.has_rows:
        stretches, table = _ranges(
            model, history, 0 if profile.ratios and not profile.is_group else -1
        )
        earlier, ranges = np.zeros(len(table), EXCERPT), table.T[[LOW, HIGH]]
        earlier["index"], earlier["record"]["time"] = stretches.T[:2]
        earlier["record"]["value"], earlier["record"]["deviation"] = table[:, MEAN], np.nan
    elif model.memory and len(points):
        earlier, ranges = _earlier(profile, model, points[0], timed)
    lowest, highest = np.hstack([ranges, np.full((2, len(points)), np.nan)])
    points = np.concatenate([earlier, points])
    records = points["record"]
    baseline = records["value"] - records["deviation"]
    names = list(
        profile.fit.targets
        if len(profile.fit.targets) <= SLOTS
        else [*profile.fit.targets[: SLOTS - 1], "others"]
    )
    baseline = np.where(np.isfinite(baseline) & (not profile.is_group), baseline, np.nan)
    above, below = np.full((2, len(points)), np.nan)
    if (detector := model.detector) and len(points) and not profile.ratios:
        shown = History(records, history.end, history.position)
        above, below = detector.conditioning.band(shown.clock(detector.program))
    return {
        "index": points["index"].tolist(),
        "time": records["time"].tolist() if timed else None,
        "value": np.nan_to_num(records["value"]).tolist(),
        "least": _listed(lowest),
        "most": _listed(highest),
        "baseline": _listed(baseline),
        "low": _listed(baseline - below),
        "high": _listed(baseline + above),
        "rate": profile.fit.rate or profile.options.counter,
        "ratios": profile.ratios,
        "peers": profile.options.peers,
        "bounds": bounds.model_dump() if (bounds := profile.options.bounds) else None,
        "statistics": {
            name: np.round(records["statistics"][:, slot] / FULL, 2).tolist()
            for slot, name in enumerate(names)
        },
    }


def members(profile: Profile, history: History, model: Model, names: list[str]) -> Json:
    """For each of these members of a group: its values as they are watched, with the baseline and the band
    that the detector now in force gives them. They line up with what `plot` gives."""
    found, shown, detector = (
        {},
        history.between(profile.marks.seeded_to, history.end),
        model.detector,
    )
    rows = len(history.records) - len(shown.records) + shown.thinned(MOST_POINTS)
    values, expected = (
        learning.watched_values(detector, history),
        np.full(history.rows.shape, np.nan),
    )
    if detector and (comparison := detector.conditioning.comparison) and names:
        clock = history.clock(detector.program)
        expected = comparison.survey(Relevance(), history.pairs, clock).each[:, REFERENCE]
    for name in (name for name in names if name and name in profile.members):
        column = profile.members.index(name)
        baseline, reach = _alone(profile, history, detector, column) or (
            expected[:, column],
            np.nan,
        )
        earlier = _ranges(model, shown, column)[1].T
        none, exact = earlier[MEAN] * np.nan, np.full(len(values), np.nan)
        lines = {
            "value": (earlier[MEAN], values[:, column]),
            "least": (earlier[LOW], exact),
            "most": (earlier[HIGH], exact),
            "baseline": (none, baseline),
            "low": (none, baseline - reach),
            "high": (none, baseline + reach),
        }
        found[name] = {line: _listed(np.append(a, b[rows])) for line, (a, b) in lines.items()}
    return found


def _alone(
    profile: Profile, history: History, detector: Detector | None, column: int
) -> tuple[Floats, float] | None:
    """What a panel expects of one member, and how far from that is ordinary."""
    if not (detector and (panel := detector.conditioning.panel)):
        return None
    for member in (each for each in panel.members if each.column == column):
        alone = replace(panel, members=(replace(member, block=-1),), independent=False, weights="")
        own, held = (
            np.full((len(history.rows), SHOWN, 1), np.nan),
            learning.in_alarm(profile, history),
        )
        conditioning = replace(detector.conditioning, panel=alone)
        survey(conditioning, Relevance(), history.rows, history.clock(detector.program), held, own)
        return own[:, EXPECTED, 0], 3 * member.noise
    return None


def _listed(numbers: Floats) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


def _points(records: Record, indices: np.ndarray, rate: bool) -> Record:
    points: Record = np.zeros(len(records), EXCERPT)
    points["index"], points["record"] = indices, records
    if rate and len(records) > 1:
        timed = np.all(records["position"] >= TIMED)
        clock = records["time"] if timed else indices.astype(float)
        points["record"]["value"] = trend.rates(clock, records["value"])
    return points


def _ranges(model: Model, history: History, column: int) -> tuple[Floats, Floats]:
    """The stretches before a history of rows, and a column's LOW, MEAN and HIGH in each."""
    ranges = Ranges.of(model.excerpts)
    before = ranges.stretches[:, 0] < history.start
    known = column < ranges.table.shape[2] - 1
    table = ranges.table[before, :, column if known else -1].astype(float)
    return ranges.stretches[before], table if known else table * np.nan


def _earlier(profile: Profile, model: Model, first: Record, timed: bool) -> tuple[Record, Floats]:
    """The points before `first`, and the least and most of those that are bins.

    A bin's index is an estimate, and an excerpt displaces the bins in it.
    """
    kept: Record = np.frombuffer(model.excerpts, EXCERPT)
    kept = kept[kept["index"] < first["index"]]
    excerpts, bins = (
        _points(kept["record"], kept["index"], profile.fit.rate),
        Memory.of(model.memory).bins,
    )
    conditioning = model.detector.conditioning if model.detector else None
    clock, step = (
        bins.centres,
        conditioning.tracking.step if conditioning and conditioning.tracking else None,
    )
    anchors = np.append(excerpts, first)
    if step or not timed:
        position = int(first["record"]["position"]) % TIMED
        index = first["index"] + clock / (step or 1.0) - position
    else:
        if conditioning and conditioning.calendar:
            clock = 2 * clock - conditioning.calendar.local(clock)
        times = np.maximum.accumulate(anchors["record"]["time"])
        before = anchors["index"][0] - (times[0] - clock) / (profile.fit.interval or 1.0)
        index = np.where(clock < times[0], before, np.interp(clock, times, anchors["index"]))
    means: Record = np.zeros(len(clock), EXCERPT)
    means["index"], means["record"]["time"] = np.rint(index), clock
    means["record"]["value"], means["record"]["deviation"] = bins.mean, np.nan
    after = np.searchsorted(anchors["index"], means["index"])
    following = anchors["index"][np.minimum(after, len(anchors) - 1)]
    preceding = np.where(after > 0, anchors["index"][after - 1], -math.inf)
    free = (following - preceding > 2 * bins.width / (step or profile.fit.interval or 1.0)) & (
        means["index"] < following
    )
    free &= np.isfinite(bins.mean) & (means["index"] >= profile.marks.seeded_to)
    both = np.concatenate([excerpts, means[free]])
    ranges = np.hstack([np.full((2, len(excerpts)), np.nan), [bins.low[free], bins.high[free]]])
    order = np.unique(both["index"], return_index=True)[1]
    return both[order], ranges[:, order]
