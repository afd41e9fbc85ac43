"""Pods that are judged against each other, and error counts with their denominators."""

import numpy as np

from calibration import online
from calibration.online import Batch, Frame, Json
from calibration.terms.distribution import Floats
from tests.rig.live import NOW

MONTH = 43_200  # of minutes


def alarms(
    values: Floats, out_of: Floats | None = None, peers: bool = False, **fields: object
) -> list[Json]:
    """On one value a minute, asked for one false alarm in 30 days."""
    settings = online.self_calibrating({"false_alarm": {"every": "30d"}, "peers": peers} | fields)
    times, totals = 1.7e9 + 60.0 * np.arange(len(values)), None if out_of is None else out_of * 1.0
    if values.ndim == 1:
        return online.replay(
            "errors", Batch(values * 1.0, times, out_of=totals), settings, NOW
        ).alarms
    frame = Frame(
        tuple(f"pod-{i}" for i in range(values.shape[1])), values * 1.0, times, out_of=totals
    )
    return online.replay(online.group_key("shop"), frame, online.for_group(settings), NOW).alarms


def delay(found: list[Json], start: int, member: str | None = None) -> float:
    """Steps to the first alarm from `start` on, if it names that member first."""
    later = [each for each in found if each["row"] >= start]
    named = later and (member is None or later[0]["members"][0]["stream"] == member)
    return later[0]["row"] - start + 1 if named else np.inf


def traffic(
    random: np.random.Generator, minutes: int, night: float = 3, day: float = 3000
) -> Floats:
    awake = np.clip(np.sin(2 * np.pi * np.arange(minutes) / 1440), 0, None) ** 2
    return random.poisson(night + day * awake)


def slow_pod(seed: int) -> float:
    """One of 8 pods is 1.8 times slower, with 10% noise, from its first value."""
    values = np.random.default_rng(seed).normal(0.2, 0.02, (260, 9))
    values[200:, 7], values[:200, 8] = np.nan, np.nan
    values[:, 8] *= 1.8
    return delay(alarms(values, peers=True), 200, "pod-8")


def bad_canary(seed: int, stable: tuple[int, int]) -> float:
    """3% errors against 1%, at 100 requests a minute. `stable` is so many pods with so many each."""
    random = np.random.default_rng(seed)
    out_of = random.poisson([stable[1]] * stable[0] + [100], (260, stable[0] + 1))
    out_of[:200, -1] = 0
    errors = random.binomial(out_of, [0.01] * stable[0] + [0.03])
    return delay(alarms(errors, out_of, peers=True), 200, f"pod-{stable[0]}")


def healthy_canaries(seed: int) -> int:
    """Alarms over 100 canaries at 5 requests a minute, for two hours each, beside four pods."""
    random, out_of = np.random.default_rng(seed), np.zeros((12_000, 104), int)
    out_of[:, :4] = random.poisson(100, (12_000, 4))
    out_of[np.arange(12_000), 4 + np.arange(12_000) // 120] = random.poisson(5, 12_000)
    return len(alarms(random.binomial(out_of, 0.01), out_of, peers=True))


def deploys(seed: int, count: int = 50, minutes: int = 240) -> int:
    """Alarms over rolling deploys with no fault. Each changes the latency of all, and the number of pods.

    Pods differ by 3% for good, and their noise is heavy-tailed and lingers.
    """
    random, rows = np.random.default_rng(seed), count * minutes
    shared = np.repeat(random.lognormal(0, 0.3, count), minutes) * (
        2 + np.sin(np.arange(rows) / 229)
    )
    values = np.full((rows, 10 * count), np.nan)
    for deploy in range(count):
        for pod in range(random.integers(4, 11)):
            own = values[deploy * minutes + pod : (deploy + 1) * minutes + pod, 10 * deploy + pod]
            noise = np.convolve(random.standard_t(5, len(own) + 2), [0.06, 0.03, 0.015], "valid")
            own[:] = np.exp(noise + random.normal(0, 0.03))
    return len(alarms(values * shared[:, np.newaxis], peers=True))
