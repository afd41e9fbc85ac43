"""The default lanes of a tracked stream, each with its share of the false-alarm level.

| lane | sees |
|---|---|
| `up`, `down` | a lasting shift beyond the stream's wandering |
| `spread`, `steady` | more noise, and less |
| `step_up`, `step_down` | a lasting move out of the stream's whole range |
| `spike`, `dip` | one value far from the last few |
| `burst` | several values far from the short level |
| `range` | a value higher or lower than the stream goes |
| `floor` | a value lower than it goes at any time of its cycle |
| `stuck` | one value repeated, where that is unusual |
| `stall` | a habit of switching that has stopped |

Those of the first three rows sum the paper's increment. The others have no memory.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calibration.baseline.rhythm import Rhythm
from calibration.engine.compiling import compiled
from calibration.engine.detector import Lane
from calibration.engine.dictionaries import Dictionary
from calibration.engine.layout import DECADES, Channel
from calibration.increment import lasting
from calibration.increment.lasting import Solved
from calibration.terms import tuning
from calibration.terms.distribution import LARGEST, Floats, Law
from calibration.terms.false_alarms import Level
from calibration.terms.quantities import amount, level_amount
from calibration.terms.report import DictionaryReport, TargetReport
from calibration.threshold import rarity
from calibration.threshold.peaks import Peaks, Score
from calibration.threshold.rarity import ANY_TAIL, LIGHT_TAIL, SUM_TAIL

Built = tuple[Lane, TargetReport]

CHANNELS = {
    **dict.fromkeys((Score.UP, Score.DOWN), Channel.LEVEL),
    **dict.fromkeys((Score.SPREAD, Score.STEADY), Channel.MOVE),
    **dict.fromkeys((Score.STEP_UP, Score.STEP_DOWN), Channel.PLAIN),
}
# Each has the features x, and x's size on a side.
_SIDES = {
    0: Dictionary("mixed", 2, LARGEST, exponents=(1.0,)),
    1: Dictionary("half_line", 2, LARGEST, exponents=(1.0,)),
    -1: Dictionary("half_line", 2, LARGEST, negative_exponents=(1.0,)),
}
_LINE = Dictionary("poly", 1, LARGEST)
_TENFOLD = 10.0 ** np.arange(DECADES)


@dataclass(frozen=True)
class Evidence:
    """What the lanes are set from. `resolution` is the smallest usual step, `repeating` the share of none."""

    level: Level
    peaks: Peaks
    resolution: float
    repeating: float
    dependence: dict[Channel, float]
    side: int
    spare: float = 1.0  # each share is this many times as large, where single values take none

    def limits(
        self, score: Score, share: float, tails: Floats = ANY_TAIL, decades: int = DECADES
    ) -> Floats:
        peaks, block = self.peaks.separate[score], self.peaks.block
        if score >= Score.UP and self.peaks.constant:
            return np.zeros(decades)
        single = score in (Score.SPIKE, Score.DIP, Score.RANGE, Score.FLOOR)
        resolution = self.resolution if single or score == Score.BURST else float(score >= Score.UP)
        asked = partial(
            rarity.limits,
            level=self.level.spacing,
            share=share * self.spare,
            tails=tails,
            resolution=resolution,
            decades=decades,
            most_incidents=np.inf if single else self.clear[score],
        )
        found = asked(peaks, block)
        # These stay high for as long as the level does.
        if score in (Score.RANGE, Score.FLOOR, Score.WANDER):
            merged, longer = rarity.independent(peaks, block)
            found = np.maximum(found, asked(merged, longer)) if longer > block else found
        return found

    def limit(self, score: Score, share: float) -> float:
        """How far a running median goes at this level."""
        return float(self.limits(score, share, decades=1)[0])

    def slowness(self, score: Score) -> float:
        """How many of its values count as one. At a loose level the peaks show that by themselves."""
        strict = math.log(self.level.spacing / 1e3) / math.log(1e3)
        return float(self.dependence[CHANNELS.get(score, Channel.LEVEL)] ** min(max(strict, 0), 1))

    def is_independent(self, score: Score) -> bool:
        """Whether a sum's values pass for independent, from one to the next and over the long past."""
        swelling = score > Score.DOWN and self.swelling > 0
        low = self.reached(score, twice=True) < 1.5 * math.log(self.peaks.observations) + 3
        bursting = self.repeating > 0.5 and not self.is_count
        return low and not (swelling or bursting) and self.dependence[CHANNELS[score]] < 1.5

    @cached_property
    def swelling(self) -> float:
        """The share of its noise's usual rise and fall that chance does not explain."""
        high, low = (self.peaks.usual(each, 4) for each in (Score.NOISE, Score.STEADINESS))
        return _unexplained(math.log(max(high * low, 1)) / 2, 1.3)

    @cached_property
    def clear(self) -> Floats:
        """For each score, the incidents that went twice as far as it does otherwise. Any other alarm of a
        lasting change may have been false."""
        far = np.sum(self.peaks.separate > 2 * self.peaks.ordinary[:, np.newaxis], axis=1)
        return np.asarray(
            np.minimum(far, rarity.incidents(self.peaks.observations, self.level.spacing) // 1)
        )

    def reached(self, score: Score, twice: bool = False) -> float:
        """The height that it has reached twice in what were no clear incidents, or once in ordinary life."""
        second = np.sort(np.nan_to_num(self.peaks.separate[score]))[-2 - int(self.clear[score]) :][
            0
        ]
        return float(second if twice else max(second, self.peaks.ordinary[score]))

    @cached_property
    def is_count(self) -> bool:
        """Whether it mostly repeats one value, and never goes more than a few steps from it."""
        return self.repeating > 0.5 and self.reached(Score.RANGE) < 4 * self.resolution


def strictness(levels: Floats | float) -> Floats:
    """1 at a level of a million. A sum's threshold grows as this does."""
    return np.asarray(np.log(levels) / math.log(1e6))


def increments(
    evidence: Evidence, sample: Law, moves: Law, plain: Floats, week: Floats, cyclic: bool
) -> dict[Score, Solved]:
    """An increment for each lasting change that can be told from the stream's ordinary life."""
    resolution, strict = evidence.resolution, float(strictness(evidence.level.spacing))
    size, found = _least_shift(evidence, sample), dict[Score, Solved | None]()
    for side, shift, step in ((1, Score.UP, Score.STEP_UP), (-1, Score.DOWN, Score.STEP_DOWN)):
        if side * evidence.side >= 0:
            # A stream that rests at its floor has not fallen when a cycle's bursts stay away.
            if not (cyclic and np.mean(side * plain > np.max(side * plain) - resolution / 2) > 0.5):
                found[shift] = lasting.shift(sample, side * size, resolution)
            found[step] = lasting.step(plain, week, side, resolution, strict)
    if (move := float(moves.quantiles([0.5])[0])) >= resolution and not evidence.side:
        # The increment changes sign half way to its target, so that is where the wandering must end.
        # The latest moves give the shape of the law, and the long past its size.
        high, low = (evidence.peaks.usual(each, 4) for each in (Score.NOISE, Score.STEADINESS))
        usual = math.sqrt(high / low) if high and low else move
        moves, move = replace(moves, values=moves.values * usual / move), usual
        share = evidence.swelling
        for score, median, side in (
            (Score.SPREAD, Score.NOISE, 1),
            (Score.STEADY, Score.STEADINESS, -1),
        ):
            ratio = (
                min(evidence.limit(median, tuning.LASTING_SHARE) / move**side, 1e3)
                if share
                else 1.0
            )
            factor = max(2.0 if side > 0 else 2.5, ratio ** (2 * share))
            if side > 0 or factor < (move / resolution) ** 2:
                found[score] = lasting.noise(moves, factor**side)
    return {score: each for score, each in sorted(found.items()) if each}


def _unexplained(peak: float, spread: float) -> float:
    """The share of a running median's usual peak that independent values do not explain, if their middle
    half has this spread."""
    chance = 2.1 * spread / math.sqrt(tuning.MEDIAN_SPAN)
    return math.sqrt(1 - (chance / peak) ** 2) if peak > chance else 0.0


def _least_shift(evidence: Evidence, sample: Law) -> float:
    """One standard deviation, or twice as far as the level wanders beyond what noise explains."""
    low, lower, upper, high = sample.quantiles([0.05, 0.25, 0.75, 0.95])
    resolution, clipped = (
        evidence.resolution,
        np.clip(sample.values, low - evidence.resolution, high + evidence.resolution),
    )
    distances = np.abs(clipped - sample.weights @ clipped)
    # A rare flag has a large deviation for its mean distance, and is watched for five times its rate.
    least = min(math.sqrt(sample.weights @ distances**2), 2 * float(sample.weights @ distances))
    doubt = 3 / sample.size
    share = _unexplained(evidence.peaks.usual(Score.WANDER, 4), upper - lower)
    wandering = share and share * evidence.limit(Score.WANDER, tuning.WANDER_SHARE)
    # The running median of independent values all but never leaves their middle 60%.
    under, median, over = sample.quantiles([0.2, 0.5, 0.8])
    held = 0.0 if evidence.peaks.constant else evidence.reached(Score.WANDER)
    wandering = max(wandering, held * (held > max(over - median, median - under)))
    # A coarse gauge stays where it has ticked to, so one step of it is no change.
    if (
        1 - evidence.repeating
        < sample.weights @ (np.abs(sample.values - median) > resolution / 2) / 2
    ):
        wandering = max(wandering, 1.25 * resolution)
    return float(max(least * (1 + math.sqrt(doubt)) + resolution * doubt, 2 * wandering))


@compiled()
def excursions(Z: Floats, incident: np.ndarray) -> Floats:
    """The top of each excursion of the CUSUM of these increments, where it was reached, and elsewhere 0."""
    tops, walk, top, place = np.zeros(len(Z)), 0.0, 0.0, 0
    for i in range(len(Z)):
        if i and incident[i - 1] and not incident[i]:  # a sum starts afresh after an incident
            walk = top = 0.0
        walk = max(walk + Z[i], 0.0)
        if walk > top:
            tops[place] *= top == 0
            tops[i], top, place = walk, walk, i
        top *= walk > 0
    return tops


def build(
    evidence: Evidence,
    solved: dict[Score, Solved],
    rhythm: Rhythm | None,
    spike: bool,
    quartile: float,
) -> list[Built]:
    level, side, resolution = evidence.level, evidence.side, evidence.resolution
    found = [
        _summing(evidence, score, each)
        for score, each in solved.items()
        if not (rhythm and score == Score.STEADY)
    ]
    single = tuning.SINGLE_SHARE

    def add(name: str, channel: Channel, limits: Floats, summary: str, sides: int = 0) -> None:
        named = {"dip": "spike"}.get(name, "")
        summary = summary.format(amount(limits[0]))
        lane, report = memoryless(name, channel, limits, level, summary, sides)
        found.append((replace(lane, named=named, two_sided=name in ("burst", "range")), report))

    def limits(score: Score, share: float, steps: float = 1.5) -> Floats:
        """None is under a step or so, or a coarse gauge would alarm at a tick."""
        return np.maximum(evidence.limits(score, share), steps * resolution)

    for score, sign, word in ((Score.SPIKE, 1, "above"), (Score.DIP, -1, "below")):
        if spike and sign * side >= 0:
            summary = f"One value more than {{}} {word} the last few alarms."
            add(
                "spike" if side else score.name.lower(),
                Channel.SHARP,
                limits(score, single / (2 - abs(side))),
                summary,
                sign,
            )
    summary = "Several values more than {} from the recent level, on average, alarm."
    add("burst", Channel.BURST, limits(Score.BURST, tuning.WANDER_SHARE, 0.5), summary)
    if spike:
        summary = "One value more than {} from the long-run level alarms at once."
        add("range", Channel.RANGE, limits(Score.RANGE, single), summary)
    if spike and side <= 0:
        found += _floor(evidence, quartile)
    if evidence.repeating < 0.75 and not side:
        counts = _repeats(evidence, [lane for lane, _ in found if lane.name == "steady"])
        summary = f"One value repeated for {level.span(counts[0] + 0.5)} alarms."
        add("stuck", Channel.REPEATS, counts, summary)
    if rhythm and not side:
        # A past of so few turns cannot show that a missed one is rarer than that.
        unseen = np.maximum(level.spacing * _TENFOLD / (10 * evidence.peaks.observations), _TENFOLD)
        waits = rhythm.limit + rhythm.usual * np.log10(unseen)
        summary = f"No move of {amount(rhythm.jump)} or more for {level.span(waits[0])} alarms."
        add("stall", Channel.WAIT, waits, summary)
    return found


def _repeats(evidence: Evidence, steady: list[Lane]) -> Floats:
    """How many repeats of a value alarm. A flat line is named so before `steady` takes it for less noise."""
    fold = -math.log(evidence.repeating or 1e-3)
    by_chance = np.log(evidence.level.spacing / tuning.LASTING_SHARE * _TENFOLD) / fold
    counts = np.maximum(by_chance, evidence.limits(Score.REPEATS, tuning.SINGLE_SHARE))
    counts *= evidence.slowness(Score.REPEATS)
    for lane in steady:
        sooner = (lane.threshold - evidence.level.offset) / lane.increments(np.zeros(1))[0] * 0.75
        counts *= min(sooner / counts[0], 1.0)
    return np.asarray(np.rint(np.maximum(counts, tuning.FEWEST_REPEATS)) + 0.5)


def _floor(evidence: Evidence, quartile: float) -> list[Built]:
    """A fall to nothing at night is small beside the day's range. A stream that rests there has no floor."""
    limits = evidence.limits(Score.FLOOR, tuning.LASTING_SHARE)
    if limits[0] <= 1.5 * evidence.resolution:
        return []
    summary = f"One value under {level_amount(quartile - limits[0], limits[0])} alarms at once."
    lane, _ = memoryless("floor", Channel.PLAIN, limits, evidence.level, summary)
    slope = lane.K[1]
    lane = replace(lane, dictionary=_LINE, K=(-slope,), k0=slope * quartile, named="down")
    return [(lane, _described(lane, summary))]


def memoryless(
    name: str, channel: Channel, limits: Floats, level: Level, summary: str, side: int = 0
) -> Built:
    """A lane whose statistic is its channel's size on that `side`, in units that reach log(level) at
    the first of its `limits`. It is no log-likelihood ratio, so it has no mode."""
    height = math.log(level.spacing)
    slope = height / float(limits[0])
    dictionary, K = _SIDES[side], (0.0, slope)
    lane = Lane(
        name, dictionary, K, 0.0, 1.0, height + level.offset, channel=channel, memoryless=True
    )
    lane = replace(lane, rarer=lane.rounded(slope * limits[1:]))
    return lane, _described(lane, summary)


def _heights(evidence: Evidence, score: Score, gain: float) -> Floats:
    """A sum's threshold at the level and at each tenfold one: the highest that any reason asks for."""
    level, shift = evidence.level, score <= Score.DOWN
    levels = level.spacing * _TENFOLD
    share, slowness = tuning.LASTING_SHARE, 1.0
    if score >= Score.STEP_UP:
        fewest, most = (runs * np.sqrt(strictness(levels)) for runs in tuning.STEP_RUNS)
        heights = gain * np.clip(evidence.limits(score, share, LIGHT_TAIL), fewest, most)
    else:
        independent = evidence.is_independent(score)
        # A sum that has passed what independent values give, about log N, may have any tail.
        light = independent or evidence.reached(score) < math.log(evidence.peaks.observations) + 2
        share, slowness = share if shift else tuning.NOISE_SHARE, evidence.slowness(score)
        if shift and independent:
            share = tuning.COUNT_SHARE if evidence.is_count else tuning.WANDER_SHARE / 2
        heights = evidence.limits(score, share, SUM_TAIL if light and shift else LIGHT_TAIL)
        heights = np.maximum(heights, gain * min(tuning.LEAST_RUN * slowness, tuning.STEP_RUNS[1]))
        if not light:
            heavy = evidence.limits(score, tuning.WANDER_SHARE if shift else share)
            heights = np.maximum(heights, heavy)
    # No threshold is under what independent values need. For the other rules that is the paper's bound.
    # CUSUM's is lower for a small increment, since its run length is about exp(h) / gain (Wald).
    slack, summing = (min(gain, 1.0), 0.0) if level.rule == "cusum" else (1.0, 2.0)
    return np.maximum(
        heights + summing, slowness * np.log(3 + slack * levels / share / evidence.spare)
    )


def _summing(evidence: Evidence, score: Score, solved: Solved) -> Built:
    level, gain, name = evidence.level, solved.gain, score.name.lower()
    heights = _heights(evidence, score, gain)
    increment, delay = solved.increment, float(heights[0] / gain)
    lane = Lane(
        name,
        solved.dictionary,
        tuple(increment.K.tolist()),
        increment.k0,
        increment.theta0,
        float(heights[0]) + level.offset,
        -gain,
        2 * gain,
        2 * gain,
        CHANNELS[score],
        named=name.removeprefix("step_") if score >= Score.STEP_UP else "",
    )
    change = {
        Score.UP: f"A lasting rise of {amount(solved.size)}",
        Score.DOWN: f"A lasting fall of {amount(-solved.size)}",
        Score.SPREAD: f"Noise that is {amount(solved.size, 2)} times as large",
        Score.STEADY: f"Noise that is {amount(solved.size, 2)} times as large",
        Score.STEP_UP: f"A step to over {amount(solved.size)}",
        Score.STEP_DOWN: f"A step to under {amount(solved.size)}",
    }[score]
    figures = {
        "mode": "M",
        "solver": "normal",
        "J": increment.J,
        "shift": solved.size if score <= Score.DOWN else None,
        "expected_delay": delay,
        "expected_delay_seconds": delay * level.interval if level.interval else None,
    }
    report = _described(lane, f"{change} is found in about {level.span(delay)}.")
    return replace(lane, rarer=lane.rounded(heights[1:])), report.model_copy(update=figures)


def _described(lane: Lane, summary: str) -> TargetReport:
    dictionary = lane.dictionary
    return TargetReport(
        name=lane.name,
        summary=summary,
        K=list(lane.K),
        k0=lane.k0,
        theta0=lane.theta0,
        threshold=lane.threshold,
        dictionary=DictionaryReport(
            kind=dictionary.kind, order=dictionary.order, knots=list(dictionary.knots) or None
        ),
    )
