import numpy as np
import pytest
from scipy import stats

from calibration.threshold.rarity import limits_of


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.laplace(), stats.t(5)], ids=["normal", "laplace", "t5"]
)
@pytest.mark.parametrize("run_length", [20_000, 200_000])
def test_a_limit_is_passed_about_as_seldom_as_asked(law, run_length, random):
    limits = [
        limits_of(np.abs(law.rvs(10_000, random_state=random)), run_length)[0] for _ in range(200)
    ]
    assert 0.1 < run_length * np.mean(2 * law.sf(limits)) < 1.5


def test_a_bounded_stream_gets_a_limit_near_its_bound(random):
    assert 1 < limits_of(random.random(10_000), 1e6)[0] < 1.2
