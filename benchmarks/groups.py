"""Groups on simulated members. Usage: groups [level] [default] [delay] [cost]"""

import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.running import in_parallel, table
from service.store import codec
from tests.rig import groups
from tests.rig.live import Live
from tests.rig.simulation import GROUPS

ARL0, CALIBRATIONS, TRIALS = 1000, 12, 25
# For each number of members: how many groups, and the rows of each after its warm-up.
SIZES = {2: (8, 6000), 10: (6, 5000), 100: (3, 4000), 1000: (1, 4000)}
# The delays of the best published rule for each, from Xie and Siegmund (2013).
BEST = {1: 24.5, 3: 13.8, 10: 5.8}


def _alarms(case: tuple[str, int, int]) -> int:
    law, members, seed = case
    return groups.false_alarms(law, members, SIZES[members][1], ARL0, seed)


def level() -> Iterator[tuple[object, ...]]:
    yield "members", "alarms allowed", *GROUPS
    for members, (count, rows) in SIZES.items():
        found = in_parallel(_alarms, [(law, members, i) for law in GROUPS for i in range(count)])
        yield members, count * rows // ARL0, *np.reshape(found, (-1, count)).sum(axis=1)


def default() -> Iterator[tuple[object, ...]]:
    """Six members at the default level, in many young groups and a few older ones."""
    yield "rows", "alarms allowed", *GROUPS
    for count, rows in ((50, 2400), (6, 20_000)):
        found = [
            sum(in_parallel(partial(groups.false_alarms, law, 6, rows, 10_000), range(count)))
            for law in GROUPS
        ]
        yield rows, count * rows // 10_000, *found


def delay() -> Iterator[tuple[object, ...]]:
    yield "members that rise", "mean delay", "its standard error", "the best rule's"
    for risen, best in BEST.items():
        found = in_parallel(partial(groups.delays, risen, TRIALS), range(CALIBRATIONS))
        means = np.mean(found, axis=1)
        yield risen, means.mean(), means.std(ddof=1) / np.sqrt(CALIBRATIONS), best


def cost() -> Iterator[tuple[object, ...]]:
    """For one member of a group whose history is full."""
    yield "members", "microseconds a row", "ms a refit", "bytes stored"
    for members in (50, 500, 5000):
        rows = GROUPS["correlated AR(0.8)"](np.random.default_rng(0), (1500, members))
        live = Live(group=True, warmup=1100, false_alarm={"arl0": 1e6})
        live.feed(rows[:1100], size=1100)
        live.send(rows[1100:1400])
        began = time.process_time()
        for row in rows[1400:]:
            live.send(row[np.newaxis])
        sent = time.process_time()
        live.install(live.plan())
        fitted = time.process_time()
        assert live.model.calibration
        parts = [live.records, *live.rows, live.model.memory, live.stream.state]
        parts += (
            codec.dump_fit(live.model.calibration, b"", b"").calibration,
            codec.dump_profile(live.stream.profile),
        )
        row, refit = 1e4 * (sent - began), 1e3 * (fitted - sent)
        yield members, row / members, refit / members, sum(map(len, parts)) // members


PARTS = {part.__name__: part for part in (level, default, delay, cost)}

if __name__ == "__main__":
    if not set(chosen := sys.argv[1:] or PARTS) <= set(PARTS):
        sys.exit(__doc__)
    for name in chosen:
        rows = PARTS[name]()
        table(name, [str(each) for each in next(rows)], rows)
