"""What a request to a group costs follows its size, however wide the group and sparse the request."""

import tracemalloc

import numpy as np
import pytest

from calibration import CalibrationError
from service.errors import BadInputError, TooLargeError
from service.ingest import warm
from service.ingest.observing import observed
from service.lifecycle.maintenance import Schedule
from service.observations import Batch, Frame, Scrape, aligned
from tests.rig.live import Live

# A request may take so many bytes of memory, and so many more for each value.
FIXED, EACH = 40e6, 600


def taken(live, make):
    """The most memory that a request took, and whether it was refused."""
    warm.watching()
    tracemalloc.start()
    try:
        live.commit(observed(live.stream, make(), Schedule([]), {}))
        _ = live.history
    except (TooLargeError, BadInputError, CalibrationError):
        return tracemalloc.get_traced_memory()[1], True
    else:
        return tracemalloc.get_traced_memory()[1], False
    finally:
        tracemalloc.stop()


def wide(members):
    live = Live(group=True)
    live.send(np.zeros((1, members)), [0])
    return live


def scrape(owners, times):
    members, places = np.unique(owners, return_inverse=True)
    return Scrape([f"m{i}" for i in members], places, np.ones(len(times)), times)


def columns(owners, times):
    own = {f"m{i}": times[owners == i] for i in np.unique(owners)}
    return aligned({name: Batch(np.ones(len(t)), t) for name, t in own.items()})


@pytest.mark.parametrize("seed", range(24))
def test_memory_follows_the_input(seed):
    random = np.random.default_rng(seed)
    members, count = (int(np.exp(random.uniform(2, np.log(most)))) for most in (5000, 30_000))
    owners = random.integers(max(int(members ** random.random()), 1), size=count)
    times = 1.0 + random.integers(max(int(count ** random.uniform(0.5, 1.3)), 1), size=count)
    peak, _ = taken(wide(members), lambda: (scrape, columns)[seed % 2](owners, times))
    assert peak < FIXED + EACH * count


@pytest.mark.parametrize("form", [scrape, columns])
def test_one_members_many_values_are_refused_by_a_wide_group(form):
    peak, refused = taken(wide(5000), lambda: form(np.zeros(20_000, int), 1 + np.arange(20_000.0)))
    assert (refused, peak < 5e6) == (True, True)


def test_a_long_narrow_group_does_not_take_thousands_of_members():
    live = Live(group=True)
    live.send(np.zeros((20_000, 1)))
    names = tuple(map(str, range(4999)))
    assert taken(live, lambda: Frame(names, np.zeros((1, 4999))))[1]
