"""Peers and ratios on simulated pods, asked for one false alarm in 30 days. Usage: pods"""

from functools import partial

import numpy as np

from benchmarks.running import in_parallel, table
from tests.rig import pods

DELAYS = {
    "1 of 8 pods is 1.8 times slower": (pods.slow_pod, 5),
    "a canary with 3% errors, beside 4 pods": (partial(pods.bad_canary, stable=(4, 100)), 30),
    "the same, beside one pod with 900 requests": (partial(pods.bad_canary, stable=(1, 900)), 30),
    "the same, beside one pod with 100": (partial(pods.bad_canary, stable=(1, 100)), 30),
}

if __name__ == "__main__":
    rows = []
    for name, (run, within) in DELAYS.items():
        found = np.array(in_parallel(run, range(100)))
        rows.append((name, within, int(np.sum(found <= within)), np.median(found)))
    table("100 runs each", ("case", "steps allowed", "named in time", "median steps"), rows)
    quiet = {"100 healthy canaries": pods.healthy_canaries, "50 deploys": pods.deploys}
    counts = [
        (name, sum(in_parallel(run, range(10))), 120_000 / pods.MONTH)
        for name, run in quiet.items()
    ]
    table("10 runs each", ("case", "alarms", "allowed"), counts)
