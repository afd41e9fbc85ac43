"""Making one of a stream's own fits from its history. `refit` says when, and puts it in force."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.baseline.forecast import growth
from calibration.fit import fit
from calibration.online.fits import editing, learning, verdicts
from calibration.online.fits.learning import Model
from calibration.online.ingest import coverage
from calibration.online.state import alarms, schedule
from calibration.online.state.history import History
from calibration.online.state.problems import Problem, out_of_range
from calibration.online.state.profile import Profile
from calibration.online.state.settings import Settings
from calibration.result import Calibration
from calibration.terms.distribution import LARGEST, Floats
from calibration.terms.errors import CalibrationError
from calibration.terms.sample import SMALLEST_SAMPLE, Sample
from calibration.terms.spec import Spec

# A new level's spread replaces the old when it is this many times larger, and past the second
# figure the old values say nothing of the new.
_WIDER, _UNRELATED = 1.3, 4.0


@dataclass(frozen=True)
class Fit:
    """A calibration of the history up to index `end`, and a new baseline if one is due.

    With no calibration there is a `problem`, or nothing to learn. With one, a problem says what it lacks.
    """

    end: int
    calibration: Calibration | None
    model: Model = field(default_factory=Model)
    problem: Problem | None = None
    baseline: tuple[int, float, float] | None = None
    left: tuple[int, ...] = ()  # a group's columns that have no value in all of its history
    usual: int = 0  # how many of them usually have one


def made(profile: Profile, settings: Settings, history: History, model: Model) -> Fit:
    """A fit as asked. Failing that, the nearest that can be made, which says what it left out."""
    whole = _before_verdicts(profile, settings, history, model)
    if whole.calibration is None:
        return whole
    left = tuple(np.flatnonzero(~np.isfinite(history.rows).any(axis=0)).tolist())
    return replace(
        whole,
        left=left,
        usual=coverage.usual(history.rows) if profile.is_group else 0,
        calibration=verdicts.applied(whole.calibration, profile, history),
    )


def _before_verdicts(profile: Profile, settings: Settings, history: History, model: Model) -> Fit:
    if profile.version and not profile.options.adapt:  # only a verdict or an edit makes it due
        assert model.calibration is not None
        edited = (
            editing.without_sample(model.calibration, settings)
            if profile.edits
            else model.calibration
        )
        return Fit(history.end, edited, model)
    if (incident := profile.incident) and schedule.has_settled(profile, history.end):
        if incident.get("verdict") == "true":
            return Fit(history.end, None)  # it is not to become the baseline
    elif incident:
        profile = profile.with_alarms(incident=None)
        if profile.is_group:  # its other members go on learning
            profile = _with_episode(profile, incident["index"], history.end)
        else:  # the fit is overdue from before the incident
            stop = max(incident["index"], profile.refits.learnt_to, history.start + 1)
            history = history.between(history.start, stop)
    problem = ""
    for tried, without in _fallbacks(settings):
        try:
            # A stream that has a detector keeps to its kind of fit.
            learns = tried.tracked and (
                settings.tracked or profile.fit.tracked or not profile.version
            )
            learns |= profile.has_rows
            found = (
                _learn(profile, tried, history, model)
                if learns
                else _calibrate(profile, tried, history)
            )
        except CalibrationError as error:
            problem = problem or str(error)
        else:
            said = f"{problem} Meanwhile it is watched without {without}." if problem else None
            if said := said or _season_lacking(settings, found.calibration):
                return replace(found, problem=Problem("setting_unmet", said))
            values = history.rows if profile.is_group else history.values
            return replace(found, problem=out_of_range(values))
    return Fit(history.end, None, problem=Problem("fit_failed", problem))


def _with_episode(profile: Profile, start: int, stop: int) -> Profile:
    return profile.with_marks(episodes=(*profile.marks.episodes, (start, stop)))


def _season_lacking(settings: Settings, calibration: Calibration | None) -> str | None:
    if settings.season in ("auto", "none") or not calibration:
        return None
    if (
        calibration.report.conditioning.season_observations
        or calibration.detector.conditioning.takes_rows
    ):
        return None
    return (
        f"A season of {settings.season} needs two whole cycles, and timestamps or an interval. "
        "Meanwhile it is watched without its setting season."
    )


def _fallbacks(settings: Settings) -> Iterator[tuple[Settings, str]]:
    """The settings, then those less one at a time, with the targets last, and then the defaults."""
    yield settings, ""
    usual = Spec()
    changed = [
        name for name in Spec.model_fields if getattr(settings, name) != getattr(usual, name)
    ]
    for names in [*([name] for name in reversed(changed) if name != "rule"), changed]:
        plainer = settings.model_copy(update={name: getattr(usual, name) for name in names})
        yield plainer, f"its setting{'s' * (len(names) > 1)} {', '.join(names)}"


def _learn(profile: Profile, settings: Settings, history: History, model: Model) -> Fit:
    if profile.incident is None:
        model = learning.next_fit(profile, settings, history, model, None)
        return Fit(history.end, model.calibration, model)
    repeating = np.mean(np.diff(history.values[-profile.refits.settle // 2 :]) == 0) > 0.25
    if profile.fit.tracked and profile.incident["target"] in (alarms.STUCK, "steady") and repeating:
        return Fit(history.end, None)  # a stuck sensor is never a baseline
    # The first half of an incident is seldom like the level at which it settles.
    onset = (profile.incident["index"] + history.end) // 2
    profile = _with_episode(profile, alarms.onset(profile.incident, profile), onset)
    model = learning.next_fit(profile, settings, history, model, onset)
    return Fit(history.end, model.calibration, model, baseline=(onset, 0.0, 0.0))


def _calibrate(profile: Profile, settings: Settings, history: History) -> Fit:
    """Calibrate on the history, seen from the latest baseline."""
    baseline = _new_baseline(profile, history) if profile.incident else None
    baselines = (*profile.marks.baselines, *([baseline] if baseline else []))
    history = history.between(
        max([history.start] + [i for i, _, b in baselines if not b]), history.end
    )
    kept = history.watched
    for start, stop in (each.span for each in profile.marks.verdicts if each.true):
        kept[max(start - history.start, 0) : max(stop - history.start, 0)] = False
    if kept.sum() < SMALLEST_SAMPLE // 2:
        raise CalibrationError(
            "Too few values have come since its maintenance or its last incident."
        )
    series = replace(history.series(), values=_rebased(history, baselines))[kept]
    episodes = (
        learning.incidents(profile, history, kept) if len(series) >= 2 * SMALLEST_SAMPLE else ()
    )
    sample = Sample(series, episodes=episodes)
    calibration = fit(sample, settings, adapting=settings.adapt, errors=False)
    return Fit(history.end, calibration, Model(calibration), baseline=baseline)


def _rebased(history: History, baselines: tuple[tuple[int, float, float], ...]) -> Floats:
    values = np.clip(history.values, -LARGEST, LARGEST)
    for index, a, b in baselines:
        older = slice(max(index - history.start, 0))
        values[older] = np.clip(a + b * values[older], -LARGEST, LARGEST)
    return values


def _new_baseline(profile: Profile, history: History) -> tuple[int, float, float]:
    """How to carry the values from before a lasting incident over to its level.

    They are kept, not dropped, because they hold the stream's cycle and its record of wandering.
    """
    assert profile.incident is not None
    onset = min(alarms.onset(profile.incident, profile), history.end - SMALLEST_SAMPLE)
    old = _rebased(history.between(history.start, onset), profile.marks.baselines)
    if len(old) < SMALLEST_SAMPLE:
        return onset, 0.0, 0.0
    new = history.between(max(onset, profile.incident["index"]), history.end)
    values = np.clip(new.values, -LARGEST, LARGEST)
    deviations = np.nan_to_num(new.records["deviation"].astype(float), posinf=0.0)
    expected = values - deviations
    cyclic = np.ptp(expected) > 1e-4 * np.abs(deviations).max()
    if cyclic:  # the cycle may have grown or shrunk
        b = growth(values, expected)
        if b < 1 / _UNRELATED:
            return onset, 0.0, 0.0
        return onset, float(np.median(values - b * expected)), b
    ratio = float(np.std(values)) / max(float(np.std(old)), 1e-12 * abs(float(old[0])), 1e-100)
    if ratio > _UNRELATED:
        return onset, 0.0, 0.0
    b = ratio if ratio > _WIDER else 1.0
    return onset, float(np.median(values) - b * np.median(old)), b
