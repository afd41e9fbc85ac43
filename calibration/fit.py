"""Calibration from end to end: a sample and a spec in, a detector and a report out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from numpy.typing import ArrayLike
from pydantic import ValidationError

from calibration.baseline import stability
from calibration.baseline.past import Past, condition
from calibration.engine.detector import Detector
from calibration.engine.relevance import Relevance
from calibration.increment import lanes, targets, uncertainty
from calibration.increment.lanes import BlindError, Fitted
from calibration.learn import Learnt, learn, suits
from calibration.result import Calibration
from calibration.terms.distribution import Law
from calibration.terms.errors import CalibrationError
from calibration.terms.false_alarms import level_of
from calibration.terms.report import Caution, Report, SampleReport
from calibration.terms.sample import Sample, index_times, prepare
from calibration.terms.spec import Spec, Target, explain
from calibration.threshold import independence, spike
from calibration.threshold.budget import Budget
from calibration.threshold.promise import (
    describe,
    modelled_run_length,
    period_cautions,
    promise,
    sample_cautions,
)
from calibration.training import Training

# A shorter sample cannot show that autoregression is all there is to its dependence.
_LONG_ENOUGH = 1500
# Observations without a crossing before an incident can end: by model, and by history.
_QUIET, _QUIET_BY_HISTORY = 10, 15


def calibrate(
    sample: ArrayLike,
    spec: Spec | Mapping[str, Any] | None = None,
    *,
    timestamps: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    **fields: Any,
) -> Calibration:
    """Fit a detector to in-control values.

    `timestamps` (Unix seconds or dates) and `labels` (1 after a change) have one entry a value.
    A pandas Series brings its DatetimeIndex as timestamps.
    The fields of `Spec` may be given in `spec` or as keywords. The method is that of S. Zabolotnii,
    "Generalized Stochastic Approximation of the Log-Likelihood Ratio for Robust Sequential
    Change-Point Detection", with the additions in docs/method.md.

    >>> import numpy as np
    >>> noise = np.random.default_rng(0).normal(size=3000)
    >>> fitted = calibrate(noise[:2000], false_alarm={"arl0": 100_000})
    >>> [alarm.target for alarm in fitted.alarms(noise[2000:] + 2 * (np.arange(1000) >= 500))]
    ['up']
    """
    given = {n: getattr(spec, n) for n in spec.model_fields_set} if isinstance(spec, Spec) else spec
    try:
        checked = Spec.model_validate({**(given or {}), **fields})
    except ValidationError as error:
        raise CalibrationError(explain(error)) from error
    indexed = index_times(sample) if timestamps is None else None
    fitted = fit(prepare(sample, timestamps if indexed is None else indexed, labels), checked)
    if indexed is None:
        return fitted
    return replace(fitted, detector=replace(fitted.detector, sample_end=float(indexed.max())))


def fit(sample: Sample, spec: Spec, adapting: bool = False, errors: bool = True) -> Calibration:
    """As `calibrate`. An `adapting` stream will be refitted; `errors` asks for standard errors."""
    level = level_of(spec, sample.normal.interval, adapting)
    past = condition(sample, spec, level.interval)
    asked = _asked(spec, sample)
    budget = Budget(spec, level, past, len(asked), adapting)
    if chosen := _by_model(asked, sample, budget):
        return _reported(chosen, asked, sample, errors)
    if _may_track(spec, sample):
        return _tracked(sample, spec, past, adapting, counter=False).calibration
    return _reported(_by_history(asked, sample, budget), asked, sample, errors)


def fit_tracked(sample: Sample, spec: Spec, counter: bool) -> Learnt:
    """The first detector and memory of a stream that goes on learning from this sample."""
    return _tracked(sample, spec, None, True, counter)


def _tracked(
    sample: Sample, spec: Spec, past: Past | None, adapting: bool, counter: bool
) -> Learnt:
    training = Training(sample.normal, len(sample.normal), sample.episodes, counter=counter)
    learnt = learn(spec, training, adapting=adapting)
    report, level = learnt.calibration.report, level_of(spec, sample.normal.interval, adapting)
    cautions = sample_cautions(sample, level, report.targets, by_model=adapting)
    cautions += stability.cautions(past, sample.normal) if past else []
    described = SampleReport(size=len(sample.normal), skipped=sample.skipped)
    report = report.model_copy(update={"warnings": cautions, "sample": described})
    return replace(learnt, calibration=replace(learnt.calibration, report=report))


@dataclass(frozen=True)
class _Chosen:
    """A detector with its thresholds set, and how its lanes were fitted."""

    detector: Detector
    fitted: list[Fitted]
    budget: Budget
    cautions: list[Caution]
    basis: Literal["model", "precedent"] = "model"


def _by_model(asked: dict[str, Target], sample: Sample, budget: Budget) -> _Chosen | None:
    """Thresholds for independent innovations, unless the sample speaks against that."""
    spec, past = budget.spec, budget.past
    if spec.threshold == "bound" or (spec.dependence == "none" and not budget.adapting):
        return _with_thresholds(_fit_lanes(asked, sample, budget))
    unproven = past.conditioning.ar and len(past.values) < _LONG_ENOUGH
    if (unproven or spec.timezone or spec.holidays) and _may_track(spec, sample):
        return None
    chosen = _fit_lanes(asked, sample, budget)
    if not independence.looks_independent(chosen.fitted, past, budget.level):
        return None
    chosen = _with_thresholds(chosen)
    return None if independence.surprises(chosen.detector, chosen.budget) else chosen


def _by_history(asked: dict[str, Target], sample: Sample, budget: Budget) -> _Chosen:
    """The lanes that were asked for, with thresholds that allow for what the sample has really done."""
    chosen = _with_thresholds(_fit_lanes(asked, sample, budget))
    detector = replace(chosen.detector, quiet=_QUIET_BY_HISTORY)
    detector = independence.raised(detector, chosen.budget)
    return replace(chosen, detector=detector, basis="precedent")


def _has_default_targets(spec: Spec, sample: Sample) -> bool:
    return spec.targets is None and sample.incident is None


def _may_track(spec: Spec, sample: Sample) -> bool:
    """Only the defaults may be replaced: a target or dictionary that the user chose keeps its meaning."""
    return suits(spec) and sample.incident is None


def _with_thresholds(chosen: _Chosen) -> _Chosen:
    fitted = chosen.budget.with_thresholds(chosen.fitted)
    detector = replace(chosen.detector, lanes=tuple(each.lane for each in fitted))
    return replace(chosen, detector=detector, fitted=fitted)


def _reported(
    chosen: _Chosen, asked: dict[str, Target], sample: Sample, errors: bool
) -> Calibration:
    """The calibration, with any spike target added, and its report."""
    budget, by_model, cautions = chosen.budget, chosen.basis == "model", list(chosen.cautions)
    spec, level, past = budget.spec, budget.level, budget.past
    found, reports = {lane.name: lane for lane in chosen.detector.lanes}, {}
    for each in chosen.fitted:
        name, spread = each.lane.name, None
        if errors:
            spread = uncertainty.coefficient_errors(
                each.design, each.increment, past.innovations, each.change, spec.standardize
            )
        rough = spec.threshold == "guaranteed"
        reports[name] = describe(each, found[name].threshold, level, spread, rough)
        cautions += each.cautions
    for name in (name for name, target in asked.items() if target.spike):
        found[name], reports[name] = spike.fit(name, budget, by_model)

    described = [reports[name] for name in asked if name in found]
    cautions += sample_cautions(sample, level, described, by_model) + period_cautions(past)
    cautions += [] if budget.adapting else stability.cautions(past, sample.normal)
    run_length = (
        modelled_run_length(spec, level, chosen.fitted, budget.shares) if by_model else None
    )
    conditioning = past.describe(level.interval)
    if _has_default_targets(spec, sample) and not spec.spike:
        said = " A single value raises nothing, however far out: for that, set spike, or bounds."
        conditioning = conditioning.model_copy(update={"summary": conditioning.summary + said})
    report = Report(
        rule=spec.rule,
        false_alarm=promise(spec, level, len(sample.normal), run_length),
        conditioning=conditioning,
        targets=described,
        sample=SampleReport(size=len(sample.normal), skipped=sample.skipped),
        warnings=cautions,
    )
    ordered = tuple(found[each.name] for each in described)
    return Calibration(
        replace(chosen.detector, lanes=ordered, relevance=Relevance.of(spec), arl0=level.arl0),
        report,
    )


def _asked(spec: Spec, sample: Sample) -> dict[str, Target]:
    """The targets by name. The one that labels give has an empty sample."""
    usual = [t for t in targets.DEFAULT_TARGETS if not spec.side or (t.shift or 0) * spec.side > 0]
    asked = list(spec.targets or (usual if sample.incident is None else ()))
    if any(target.sample == [] for target in asked):
        raise CalibrationError("A target's sample is empty. Give values from after the change.")
    if sample.incident is not None:
        asked.append(Target(sample=[]))
    if spec.spike and not any(target.spike for target in asked):
        asked.append(Target(spike=True))
    return dict(zip(targets.names(asked), asked, strict=True))


def _fit_lanes(asked: dict[str, Target], sample: Sample, budget: Budget) -> _Chosen:
    """The lanes with no thresholds yet. A default target that the dictionary cannot see is left out."""
    spec, past, fitted, left_out = budget.spec, budget.past, [], []
    before, broad = Law.of(past.innovations), _has_default_targets(spec, sample)
    for name, target in asked.items():
        if target.spike:
            continue
        change = targets.resolve(
            name, target, past, sample.incident if target.sample == [] else None, broad
        )
        try:
            fitted.append(lanes.fit(spec, past.innovations, before, change))
        except BlindError as error:
            if not (broad and target.scale):
                raise
            left_out.append(Caution(code="blind", message=f"{error} It is left out."))
    conditioning = past.screened() if broad else past.conditioning
    detector = Detector(conditioning, (), spec.rule, budget.level.prior, spec.after_alarm, _QUIET)
    return _Chosen(
        detector, fitted, replace(budget, shares=budget.shares - len(left_out)), left_out
    )
