"""The false-alarm level that a user asked for, and the thresholds that the paper's bounds give."""

import math
from dataclasses import dataclass

from calibration.terms import tuning
from calibration.terms.errors import CalibrationError
from calibration.terms.quantities import SECONDS, in_words, rounded, seconds
from calibration.terms.spec import DEFAULT_ARL0, DEFAULT_PRIOR, LARGEST_ARL0, Rule, Spec

_DEFAULT_PFA, _LOOSEST_DEFAULT = 0.01, 50.0


def drift_of(prior: float | None) -> float:
    """lambda_p, which the Shiryaev rule adds to every increment."""
    return -math.log1p(-(prior or 0.0))


def offset_of(prior: float | None) -> float:
    """Where a statistic rests. Shiryaev's S is its prior times a Shiryaev-Roberts sum."""
    return math.log(prior or 1.0)


@dataclass(frozen=True)
class Level:
    """A mean run length `arl0`, or for Shiryaev a chance `pfa` of alarming before the change.

    With `pfa`, `arl0` is the least mean run length that it implies on a stream that never changes:
    pfa = E (1 - prior)^T >= (1 - prior)^(E T), by Jensen's inequality.
    """

    rule: Rule
    arl0: float
    pfa: float | None = None
    prior: float | None = None
    interval: float | None = None

    @property
    def drift(self) -> float:
        return drift_of(self.prior)

    @property
    def offset(self) -> float:
        return offset_of(self.prior)

    @property
    def risk(self) -> float:
        """The level as a quantity that adds up over targets: a chance, or a rate."""
        return self.pfa or 1 / self.arl0

    @property
    def spacing(self) -> float:
        """The run length that keeps the level when false alarms come at a steady rate."""
        return (1 / self.pfa - 1) / self.drift + 2 if self.pfa else self.arl0

    @property
    def quiet(self) -> int:
        """Observations with no crossing after which an incident can end."""
        return int(min(max(2 * SECONDS["d"] / (self.interval or 1), 3), tuning.QUIET))

    def bound(self, targets: int) -> float:
        """The threshold at which `targets` statistics together provably keep the level."""
        if self.rule != "shiryaev":
            return math.log(targets * self.arl0)
        # The mean of the targets' statistics is itself a Shiryaev statistic, with B = 1 / pfa - 1.
        surprise = self.drift * self.arl0
        return math.log(targets) + surprise + math.log(-math.expm1(-surprise))

    def delay_bound(self, threshold: float, largest: float, mean: float) -> float | None:
        """The paper's bound on the worst delay, from the increment's maximum and its later mean."""
        climb = threshold - self.offset
        if climb <= 0 or mean + self.drift <= 0:
            return None
        return (climb + largest + self.drift) / (mean + self.drift)

    def span(self, observations: float) -> str:
        """A number of observations in words, as a time where the interval is known."""
        count = f"{rounded(observations)} observation{'' if rounded(observations) == '1' else 's'}"
        return f"{in_words(observations * self.interval)} ({count})" if self.interval else count


def level_of(spec: Spec, interval: float | None, adapting: bool = False) -> Level:
    """The level that a spec asks for. `interval` is the spacing of the sample's timestamps.

    Where none is asked for, a slow stream that is `adapting` gets one false alarm a year.
    """
    asked = spec.false_alarm
    if stated := asked.interval or spec.interval:
        interval = seconds(stated)
    if asked.pfa is not None or (asked.prior is not None and not (asked.arl0 or asked.every)):
        pfa, prior = asked.pfa or _DEFAULT_PFA, asked.prior or DEFAULT_PRIOR
        return Level(spec.rule, math.log(pfa) / math.log1p(-prior), pfa, prior, interval)
    yearly = max(SECONDS["y"] / interval, _LOOSEST_DEFAULT) if adapting and interval else math.inf
    arl0 = asked.arl0 or min(DEFAULT_ARL0, yearly)
    if asked.every:
        if interval is None:
            raise CalibrationError(
                "false_alarm.every needs the time between observations. "
                'Give timestamps, or add "interval": "15s" (or your own) to false_alarm.'
            )
        arl0 = seconds(asked.every) / interval
        if not 2 <= arl0 <= LARGEST_ARL0:
            raise CalibrationError(
                f"One false alarm every {asked.every} is one in {arl0:.3g} observations, at one "
                f"every {in_words(interval)}. Ask for between 2 and {LARGEST_ARL0:g} observations."
            )
    if spec.rule != "shiryaev":
        return Level(spec.rule, arl0, interval=interval)
    return Level(spec.rule, arl0, prior=asked.prior or 1 / arl0, interval=interval)
