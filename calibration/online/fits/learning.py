"""A tracked stream's fit: from its stored history and memory to a lesson, and on to what it keeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.baseline import trend
from calibration.engine.comparison import Comparison
from calibration.engine.detector import Detector
from calibration.engine.tracking import Spans
from calibration.formats.records import EXCERPT, FULL, Record
from calibration.group import compared
from calibration.group.learn import Rows, learn as learn_group
from calibration.group.memory import GroupMemory
from calibration.learn import learn, suits
from calibration.memory import Memory
from calibration.online.state.batches import named_as_counter
from calibration.online.state.history import History
from calibration.online.state.profile import Profile
from calibration.online.state.ranges import Ranges
from calibration.online.state.settings import TAIL, Settings
from calibration.result import Calibration
from calibration.terms.distribution import Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.sample import SMALLEST_SAMPLE
from calibration.training import Confirmed, Training

# Observations kept from before and after an incident, the most from each stretch, and in all.
_BEFORE, _AFTER, _MOST, _KEPT = 24, 12, 32, 96
# A sum past this share of its threshold may be a change under way.
_RISING = 0.15


@dataclass(frozen=True)
class Model:
    """What a stream has learnt: its calibration, its memory, and the excerpts around its alarms.

    One with rows has its `Ranges` in place of those.
    """

    calibration: Calibration | None = None
    memory: bytes = b""
    excerpts: bytes = b""

    @property
    def detector(self) -> Detector | None:
        return self.calibration.detector if self.calibration else None


def next_fit(
    profile: Profile, settings: Settings, history: History, model: Model, baseline: int | None
) -> Model:
    """Learn the history that is new. `baseline` is the index from which a new level holds."""
    part, detector = history, model.detector if model.memory else None
    if detector and not profile.has_rows:
        start = min(profile.refits.learnt_to, history.end if baseline is None else baseline)
        part = history.between(start - min(TAIL, profile.options.capacity), history.end)
    since = max([index for index, _, _ in profile.marks.baselines] + [baseline or part.start])
    kept = part.watched
    if kept.sum() < min(SMALLEST_SAMPLE, settings.longest_warmup) // 2:
        raise CalibrationError("Too few values have come since its maintenance.")
    rising = _under_way(profile, part, kept) if baseline is None else ()
    training = Training(
        part.series()[kept],
        fresh=max(int(kept[max(profile.refits.learnt_to - part.start, 0) :].sum()), 1),
        incidents=incidents(profile, part, kept) + rising,
        since=min(int(kept[: max(since - part.start, 0)].sum()), int(kept.sum()) - 2),
        settling=baseline is not None,
        counter=settings.counter is None,
        confirmed=tuple(
            Confirmed(part.end - each.span[0], part.end - each.span[1], *each.times)
            for each in profile.marks.verdicts
            if each.true
        ),
        routine=not profile.refits.overdue,
    )
    if profile.compares:
        kind = comparison(settings, profile.members, part.rows, profile.ratios)
        was = detector.conditioning.comparison if detector else None
        earlier = (was, compared.Spreads.of(model.memory)) if was else None
        calibration, spreads = compared.learn(
            settings, training, part.pairs[kept], kind, earlier, settings.adapt
        )
        return _with_ranges(calibration, spreads.packed(), profile, settings, part, model)
    if profile.is_group:
        rows = Rows(part.rows[kept], counters(profile.members, part.rows, settings))
        before = (detector, GroupMemory.of(model.memory)) if detector else None
        calibration, memory = learn_group(settings, training, rows, before, settings.adapt)
        return _with_ranges(calibration, memory.packed(), profile, settings, part, model)
    last = (model.calibration, Memory.of(model.memory)) if detector and model.calibration else None
    learnt = learn(settings, training, last)
    leaving = history.between(profile.marks.seeded_to, history.end - settings.capacity)
    excerpts = _excerpts(profile, leaving, np.frombuffer(model.excerpts, EXCERPT))
    return Model(learnt.calibration, learnt.memory.packed(), excerpts)


def _with_ranges(
    calibration: Calibration,
    memory: bytes,
    profile: Profile,
    settings: Settings,
    part: History,
    old: Model,
) -> Model:
    if not settings.adapt:
        return Model(calibration)
    part, interval = (
        part.between(profile.marks.seeded_to, part.end),
        calibration.report.false_alarm.interval_seconds,
    )
    if not len(part.records):
        return Model(calibration, memory)
    ranges = Ranges.of(old.excerpts).plus(
        part, watched_values(calibration.detector, part), interval
    )
    return Model(calibration, memory, ranges.packed())


def comparison(
    settings: Settings, members: Sequence[str], rows: Floats, ratios: bool
) -> Comparison:
    """Its kind, with nothing yet learnt."""
    if not suits(settings):
        raise CalibrationError("A ratio sets its own targets and thresholds.")
    rate = not ratios and 2 * counters(members, rows, settings).sum() > sum(map(bool, members))
    return Comparison(settings.peers, ratios, np.inf, (1.0, 0.0), rate=bool(rate))


def counters(members: Sequence[str], rows: Floats, settings: Settings) -> np.ndarray:
    """Which members are running totals: by the settings, or else by names that their values bear out."""
    if settings.counter is not None:
        return np.full(len(members), settings.counter)
    named = map(named_as_counter, members)
    return np.array(
        [each and trend.never_falls(own) for each, own in zip(named, rows.T, strict=True)]
    )


def watched_values(detector: Detector | None, history: History) -> Floats:
    """The rows, with rates in place of any running totals."""
    values = history.rows.copy()
    if detector is None:
        return values
    panel, kind = detector.conditioning.panel, detector.conditioning.comparison
    steps = (
        {m.column: m.tracking.step or 1.0 for m in panel.members if m.tracking.rate}
        if panel
        else {}
    )
    steps |= dict.fromkeys(range(values.shape[1]), 1.0) if kind and kind.rate else {}
    clock = history.clock(detector.program)
    for column, step in steps.items():
        known = np.isfinite(values[:, column])
        values[known, column] = trend.rates(clock[known] * step, values[known, column])
    return values


def incidents(profile: Profile, part: History, kept: np.ndarray) -> Spans:
    """The rows of this history that lay in incidents which have ended, among those `kept`."""
    spans, places = list(profile.marks.episodes), np.append(0, kept.cumsum())
    rows = places[np.clip(np.array(spans, int).reshape(-1, 2) - part.start, 0, len(kept))]
    return tuple((start, stop) for start, stop in rows.tolist() if stop > start)


def _under_way(profile: Profile, part: History, kept: np.ndarray) -> Spans:
    """The latest rows, if a sum is rising through them. A fit must not take a change for ordinary."""
    sums = part.records["statistics"][kept, :2]
    if not profile.fit.tracked or profile.has_rows or sums[-1].max() < FULL * _RISING:
        return ()
    rising = sums[::-1, sums[-1].argmax()] > 0
    return ((len(sums) - int(rising.argmin()), len(sums)),) if not rising.all() else ()


def in_alarm(profile: Profile, part: History) -> np.ndarray:
    """The rows of this history that lay in an incident, open or ended."""
    found = np.zeros(len(part.records), bool)
    still_open = [(profile.incident["index"], part.end)] if profile.incident else []
    confirmed = [each.span for each in profile.marks.verdicts if each.true]
    for start, stop in [*profile.marks.episodes, *still_open, *confirmed]:
        found[max(start - part.start, 0) : max(stop - part.start, 0)] = True
    return found


def spans(marked: np.ndarray) -> Spans:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def _excerpts(profile: Profile, leaving: History, kept: Record) -> bytes:
    """The excerpts, with those among the observations that the history is about to lose."""
    parts, done = [kept], int(kept["index"][-1]) + 1 if len(kept) else 0
    steps = [(index - profile.refits.settle // 2, index) for index, _, _ in profile.marks.baselines]
    for start, stop in sorted([*profile.marks.episodes, *steps]):
        part = leaving.between(max(start - _BEFORE, done), stop + _AFTER)
        rows = part.thinned(_MOST)
        excerpt: Record = np.zeros(len(rows), EXCERPT)
        excerpt["index"], excerpt["record"] = part.start + rows, part.records[rows]
        parts.append(excerpt)
        done = max(done, part.end) if len(rows) else done
    return bytes(np.concatenate(parts)[-_KEPT:].tobytes())
