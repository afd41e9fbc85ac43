"""What replay says of a file's usual level is true of its values."""

import re

import numpy as np
import pytest

from calibration.online import replay, self_calibrating
from service.observations import Batch


@pytest.mark.parametrize(
    ("step", "days", "phase", "noise"), [(300, 7, 0, 3), (300, 2.5, -1.57, 0.3), (60, 5, 0, 0.1)]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_daily_cycle_is_described_within_its_range(step, days, phase, noise, seed):
    times = 1_740_960_000 + np.arange(0, days * 86400, step, dtype=float)
    values = 120 + 60 * np.sin(2 * np.pi * times / 86400 + phase)
    values += np.random.default_rng(seed).normal(0, noise, len(times))
    done = replay("x", Batch(values, times), self_calibrating({}), times[-1])
    said = done.calibration.report.conditioning.summary
    assert 55 < float(re.search(r"level is (\S+),", said)[1]) < 185
    if ends := re.search(r"between (\S+) and (\S+)\.", said):
        assert list(map(float, ends.groups())) == pytest.approx([60, 180], abs=10)
