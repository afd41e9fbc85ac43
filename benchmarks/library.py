"""`tocsin.Detector`, one value at a time, beside river's ADWIN. Usage: library [VALUES]

The stream has a daily cycle and a value each minute. Its refits are included. Memory is then followed
over VALUES more, ten million by default.
"""

import sys
import time
from statistics import median

import numpy as np
import psutil
from river import drift

import tocsin
from benchmarks.baselines import one_at_a_time
from benchmarks.running import table

_ROUND, _ROUNDS, _READINGS = 100_000, 5, 5
_RANDOM = np.random.default_rng(0)


def minutes(first: int) -> tuple[list[float], list[float]]:
    times = 60.0 * np.arange(first, first + _ROUND)
    values = 120 + 30 * np.sin(2 * np.pi * times / 86400) + _RANDOM.normal(0, 4, _ROUND)
    return values.tolist(), times.tolist()


def microseconds(detector: tocsin.Detector, values: list[float], times: list[float]) -> float:
    began = time.perf_counter()
    for value, timestamp in zip(values, times, strict=True):
        detector.update(value, timestamp)
    return 1e6 * (time.perf_counter() - began) / len(values)


def main(count: int = 10_000_000) -> None:
    detector, costs = tocsin.Detector(false_alarm={"every": "30d"}), []
    microseconds(detector, *minutes(0))  # to compile, and to learn the weeks
    for turn in range(1, 1 + _ROUNDS):
        values, times = minutes(turn * _ROUND)
        adwin = 1e6 / one_at_a_time(drift.ADWIN().update, values)
        costs.append((microseconds(detector, values, times), adwin))
    ours, adwin = map(median, zip(*costs, strict=True))
    table("µs a value", ("Tocsin", "river's ADWIN", "ratio"), [(ours, adwin, ours / adwin)])

    turns, readings = count // _ROUND, []
    for turn in range(1, 1 + turns):
        microseconds(detector, *minutes((_ROUNDS + turn) * _ROUND))
        if turn % max(turns // _READINGS, 1) == 0:
            megabytes = psutil.Process().memory_info().rss / 1e6
            readings.append((f"{turn * _ROUND:,}", megabytes, len(detector.to_json()) / 1e3))
    table("Memory", ("values", "the process, MB", "saved, KB"), readings)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
