"""The laws that the benchmarks and the statistical tests draw from, and how they count alarms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.signal import lfilter

from calibration import Calibration
from calibration.fit import fit
from calibration.online.replaying import Replayed, replay
from calibration.online.state.batches import Batch, Frame, group_key
from calibration.online.state.settings import for_group, self_calibrating
from calibration.terms.distribution import Floats
from calibration.terms.sample import prepare
from calibration.terms.spec import Spec

Draw = Callable[[np.random.Generator, int], Floats]

# With these fields and a named dictionary, a calibration is the paper's procedure.
PAPER = {
    "solver": "normal",
    "threshold": "bound",
    "standardize": False,
    "dependence": "none",
    "season": "none",
    "after_alarm": "restart",
}
DAY, STEP = 288, 300.0


@dataclass(frozen=True)
class Pair:
    """A law before and after a change, and the local family through the first."""

    before: Any
    after: Any
    family: Callable[[float], Any]


PAIRS = {
    "normal_mean": Pair(stats.norm(), stats.norm(0.5), stats.norm),
    "t5_location": Pair(stats.t(5), stats.t(5, 0.5), lambda t: stats.t(5, t)),
    "laplace_location": Pair(stats.laplace(), stats.laplace(0.5), stats.laplace),
    "lognormal_scale": Pair(
        stats.lognorm(1), stats.lognorm(1, scale=1.3), lambda t: stats.lognorm(1, scale=np.exp(t))
    ),
    "normal_variance": Pair(stats.norm(), stats.norm(0, 1.5), lambda t: stats.norm(0, np.exp(t))),
    # The skewness is scaled up because scipy loses digits near 0; kappa does not depend on the scale.
    "pearson3_skew": Pair(stats.norm(), stats.pearson3(1.5), lambda t: stats.pearson3(30 * t)),
}

INDEPENDENT: dict[str, Draw] = {
    "normal": lambda random, n: random.normal(size=n),
    "t3": lambda random, n: random.standard_t(3, n),
    "lognormal": lambda random, n: random.lognormal(size=n),
    "Poisson(2)": lambda random, n: random.poisson(2, n).astype(float),
    "Bernoulli(0.1)": lambda random, n: (random.random(n) < 0.1).astype(float),
}


def arma(ar: Sequence[float], ma: Sequence[float] = ()) -> Draw:
    def draw(random: np.random.Generator, n: int) -> Floats:
        return np.asarray(
            lfilter([1, *ma], [1, *(-a for a in ar)], random.normal(size=n + 500))[500:]
        )

    return draw


def garch(random: np.random.Generator, n: int) -> Floats:
    """GARCH(1, 1) with omega 0.05, alpha 0.1 and beta 0.85, whose variance is 1."""
    variance, values = 1.0, []
    for noise in random.normal(size=n + 500).tolist():
        values.append(noise * variance**0.5)
        variance = 0.05 + 0.1 * values[-1] ** 2 + 0.85 * variance
    return np.array(values[500:])


def daily(random: np.random.Generator, n: int) -> Floats:
    """Unit noise on a cycle with two peaks, sampled every five minutes."""
    turn = 2 * np.pi * np.arange(n) / DAY
    return 50 + 10 * np.sin(turn) + 4 * np.sin(2 * turn + 1) + random.normal(size=n)


DEPENDENT: dict[str, Draw] = {
    "AR(0.5)": arma([0.5]),
    "AR(0.8)": arma([0.8]),
    "AR(0.95)": arma([0.95]),
    "ARMA(0.7, 0.4)": arma([0.7], [0.4]),
    "GARCH": garch,
    "daily cycle": daily,
}


# Sensors and counts that a detector should leave alone.
QUIET: dict[str, Draw] = {
    "wandering sensor": lambda random, n: 0.2 * arma([0.998])(random, n) + random.normal(size=n),
    "random walk in noise": lambda random, n: (
        0.1 * random.normal(size=n).cumsum() + random.normal(size=n)
    ),
    "coarse gauge": lambda random, n: np.rint(0.05 * arma([0.995])(random, n)),
    "sparse counts": lambda random, n: random.poisson(0.005, n).astype(float),
}


def quick(sample: Floats, timestamps: Floats | None = None, **fields: Any) -> Calibration:
    """What `calibrate` gives, less the standard errors, which take most of its time."""
    return fit(prepare(sample, timestamps, None), Spec.model_validate(fields), errors=False)


def increments(fitted: Calibration, values: Floats) -> Floats:
    """theta0 (k0 + K . phi) for the first target, of a detector with no cycle."""
    lane = fitted.detector.lanes[0]
    return lane.increments(fitted.detector.conditioning.channels(values, values)[lane.channel])


def restarting(fitted: Calibration) -> Calibration:
    return replace(fitted, detector=replace(fitted.detector, after_alarm="restart"))


def run_length(fitted: Calibration, values: Floats, timestamps: Floats | None = None) -> float:
    """Mean observations to an alarm, starting afresh after each. With no alarm it is infinite."""
    alarms = restarting(fitted).alarms(values, timestamps)
    return len(values) / len(alarms) if alarms else np.inf


def replayed(values: Floats, times: Any = (), **fields: Any) -> Replayed:
    """What a self-calibrating stream makes of a series."""
    batch = Batch(np.asarray(values, float), np.asarray(times, float))
    return replay("s", batch, self_calibrating(fields), 1e10, lambda _: None)


def replayed_group(rows: Floats, times: Any = (), **fields: Any) -> Replayed:
    """What a self-calibrating group makes of rows. Its members are named m0, m1 and so on."""
    names = tuple(f"m{i}" for i in range(rows.shape[1]))
    frame, settings = (
        Frame(names, rows, np.asarray(times, float)),
        for_group(self_calibrating(fields)),
    )
    return replay(group_key("g"), frame, settings, 1e10, lambda _: None)


def correlated(random: np.random.Generator, size: tuple[int, int]) -> Floats:
    return 0.8 * random.normal(size=(size[0], 1)) + 0.6 * random.normal(size=size)


GROUPS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Floats]] = {
    "independent": lambda random, size: random.normal(size=size),
    "correlated": correlated,
    "heavy-tailed": lambda random, size: random.standard_t(3, size),
    "correlated AR(0.8)": lambda random, size: lfilter(
        [1], [1, -0.8], correlated(random, size), axis=0
    ).copy(),
}
