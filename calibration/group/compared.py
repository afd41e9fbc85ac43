"""One step in the learning of peers or ratios: how far members ordinarily lie from their reference.

That has two parts: noise, which sums average away, and differences that last, which they do not.
Peers learn both together, so a new one is watched from its first value.
"""

import io
import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.engine.comparing import DISTANCE, DOWN, UP, VARIANCE
from calibration.engine.comparison import Comparison
from calibration.engine.conditioning import Conditioning
from calibration.engine.detector import Detector
from calibration.engine.layout import DECADES, Channel
from calibration.engine.relevance import Relevance
from calibration.result import Calibration
from calibration.terms import tuning
from calibration.terms.distribution import Floats
from calibration.terms.false_alarms import Level, level_of
from calibration.terms.quantities import amount
from calibration.terms.report import ConditioningReport, Report, SampleReport
from calibration.terms.spec import Spec
from calibration.threshold import rarity
from calibration.threshold.peaks import KEPT, Peaks
from calibration.threshold.promise import promise
from calibration.threshold.tracked_lanes import memoryless
from calibration.training import Prepared, Training

# Distances this many rows apart have only what lasts in common.
_LAGS = range(3, 9)
# Few counts cannot rule out noise of a fifth, and no values are taken to agree better than to 0.1%.
_DOUBT, _LEAST_NOISE = 0.2**2, 1e-3**2


@dataclass(frozen=True)
class Spreads:
    """The long past: the statistic's peaks, and for each column the variance of its noise, that of its
    lasting differences, and the weight of both. Peers have one column."""

    peaks: Peaks
    table: Floats

    def packed(self) -> bytes:
        peaks, file = self.peaks, io.BytesIO()
        sizes = [peaks.fill, peaks.block]
        np.savez(
            file, heights=peaks.heights, incident=peaks.incident, sizes=sizes, table=self.table
        )
        return file.getvalue()

    @classmethod
    def of(cls, packed: bytes) -> "Spreads":
        saved = np.load(io.BytesIO(packed), allow_pickle=False)
        return cls(
            Peaks(saved["heights"], saved["incident"], *saved["sizes"].tolist()), saved["table"]
        )


def learn(
    spec: Spec,
    training: Training,
    pairs: Floats,
    kind: Comparison,
    before: tuple[Comparison, Spreads] | None,
    adapting: bool = True,
) -> tuple[Calibration, Spreads]:
    """The next detector and memory. `pairs` has a value and a denominator for each member in each row."""
    level = level_of(spec, training.series.interval, adapting)
    data, relevance, values = (
        Prepared(spec, training, level, None),
        Relevance.of(spec),
        pairs[:, ::2],
    )
    since, known = slice(max(training.since, 0), None), np.isfinite(values)
    logs = not kind.ratios and np.mean(values[known] > 0) > 0.99
    kind = replace(kind, logs=bool(logs), timed=data.timed)
    before = (
        before if before and (before[0].logs, before[0].rate) == (kind.logs, kind.rate) else None
    )
    judging = before[0] if before else replace(kind, threshold=np.inf)
    each = judging.survey(relevance, pairs[since], data.given_clock[since]).each
    members = float(np.median(known.sum(axis=1)))
    ordinary = (data.incident[since] == 0)[:, np.newaxis]
    table = _estimated(
        np.where(ordinary, each[:, DISTANCE], np.nan), each[:, VARIANCE], kind, members
    )
    fresh = min(training.fresh, len(each)) if before else len(each)
    table[2] *= fresh / len(each)
    table = _blended(before[1].table, table, fresh) if before else table

    noise = table[0] + np.minimum(np.sqrt(2 / np.maximum(table[2], 1e-9)), _DOUBT) * kind.ratios
    floor = (
        _LEAST_NOISE * (1 if kind.ratios or logs else np.mean(values[known] ** 2) * 1e-12) + 1e-200
    )
    lasting = np.sqrt(table[1]) * (tuning.PEER_SPREADS if kind.peers else tuning.OWN_SPREADS)
    spreads = np.column_stack([np.maximum(noise, floor), lasting])
    spreads = spreads if kind.peers else np.vstack([spreads, spreads.max(axis=0)])
    kind = replace(kind, spreads=tuple(spreads.ravel().tolist()), threshold=judging.threshold)
    path = kind.survey(relevance, pairs[since], data.given_clock[since]).path
    peaks = (before[1].peaks if before else Peaks.empty(1)).spanning(fresh, 0)
    peaks = peaks.plus(path[np.newaxis, -fresh:], data.incident)
    # Two peers have one difference between them.
    sums = (members - (kind.peers and members == 2)) * (2 - abs(spec.side))
    limits = _limits(peaks.without(training.confirmed), level, max(sums, 1))
    kind = replace(kind, threshold=float(limits[0]))
    against = "its peers" if kind.peers else "its own past"
    built = [
        memoryless(name, Channel(channel), limits, level, f"A member stays {word} {against}.", 1)
        for name, channel, word, side in (("up", UP, "above", 1), ("down", DOWN, "below", -1))
        if side * spec.side >= 0
    ]
    lanes, targets = zip(*built, strict=True)
    usual = float(
        np.nansum((values * pairs[:, 1::2])[since]) / np.nansum(pairs[since, 1::2][known[since]])
    )
    detector = Detector(
        Conditioning(usual, comparison=kind),
        lanes,
        spec.rule,
        level.prior,
        spec.after_alarm,
        level.quiet,
        relevance,
        level.arl0,
    )
    report = Report(
        rule=spec.rule,
        false_alarm=promise(spec, level, peaks.observations),
        conditioning=ConditioningReport(summary=_summary(kind, usual), location=usual, scale=1.0),
        targets=list(targets),
        sample=SampleReport(size=peaks.observations, skipped={}),
        warnings=[],
    )
    return Calibration(detector, report), Spreads(peaks, table)


def _estimated(distances: Floats, variances: Floats, kind: Comparison, members: float) -> Floats:
    """A column of `Spreads.table` for each member, or one for all peers."""
    known = np.isfinite(distances)
    x, v, counts = np.where(known, distances, 0), np.where(known, variances, 1), known.sum(axis=0)
    if kind.peers and members < 3:  # two that have always differed do not make that ordinary
        x = known * (
            x - np.sum(x / (v + 1e-9), axis=0) / (np.sum(known / (v + 1e-9), axis=0) + 1e-9)
        )
    total = np.sum(x**2, axis=0) / np.maximum(counts, 1) * (not kind.ratios)
    for _ in range(3):
        scales = np.sqrt(v + total + (_LEAST_NOISE if kind.ratios else 1e-200))
        clip = tuning.MEMBER_CLIP * scales + 2 * v
        clipped, weights = (
            np.clip(x, -clip, clip),
            known / scales**2 if kind.ratios else known * 1.0,
        )
        weight = np.sum(weights**2, axis=0) + 1e-9
        total = np.maximum(np.sum(weights**2 * (clipped**2 - v), axis=0) / weight, 0)

    def covariance(lags: range) -> Floats:
        sums, counted = (
            sum(np.sum(a[lag:] * a[:-lag], axis=0) for lag in lags)
            for a in (weights * clipped, weights)
        )
        return np.asarray(sums / (counted + 1e-9))

    error = np.sqrt(1 / weight) if kind.ratios else total / np.sqrt(np.maximum(counts, 1))
    lasting = np.clip(covariance(_LAGS), 0, total)
    noise = total - lasting + 4 * np.maximum(covariance(range(1, 3)) - lasting - error, 0)
    table = np.array([noise - error * kind.ratios, lasting - error / 2, weight]).clip(0)
    if not kind.peers:
        return table
    # Among differences that are normal, this quantile of their squares is their variance.
    pooled = np.quantile(table[:2], 0.66, axis=1, weights=weight, method="inverted_cdf")
    return np.append(pooled, weight.sum() / (1 + (members < 3)))[:, np.newaxis]


def _blended(old: Floats, new: Floats, fresh: int) -> Floats:
    old = np.pad(old, ((0, 0), (0, new.shape[1] - old.shape[1])))
    kept = old[2] * math.exp(-fresh / (KEPT * tuning.BLOCK))
    return np.vstack([(kept * old[:2] + new[2] * new[:2]) / (kept + new[2]), kept + new[2]])


def _limits(peaks: Peaks, level: Level, sums: float) -> Floats:
    """What so many sums of true log-likelihood ratios need, or more if the past shows that these are not."""
    bound, heights = np.log(sums * level.spacing * 10.0 ** np.arange(DECADES)), peaks.separate[0]
    expected = math.log(sums * peaks.observations)
    # What only just alarmed may have been false. What went twice as far, and ended, was not.
    heights = heights[(heights < 2 * bound[0]) | (heights <= peaks.ordinary[0])]
    around = np.pad(heights, 1, constant_values=(0, np.inf))  # the last may still be rising
    if np.sum((heights > expected) & (heights > around[:-2]) & (heights >= around[2:])) < 3:
        return bound
    found = rarity.limits(
        heights, peaks.block, level.spacing, 1.0, rarity.LIGHT_TAIL, most_incidents=0
    )
    return np.maximum(bound, found)


def _summary(kind: Comparison, usual: float) -> str:
    noise, lasting = math.sqrt(kind.spreads[-2]), kind.spreads[-1]
    said = [
        f"{amount(100 * each, 2)}%" if kind.ratios or kind.logs else amount(each, 2)
        for each in (noise, lasting)
    ]
    head = (
        "Each member is judged against its peers."
        if kind.peers
        else f"The ratio is usually {amount(100 * usual)}%."
    )
    beyond = ", apart from the chance variation of small counts" * kind.ratios
    ordinary = f" A lasting difference of {said[1]} is ordinary." if lasting else ""
    return f"{head} Noise is about {said[0]}{beyond}.{ordinary}"
