import pytest

from service.memo import Memo


@pytest.mark.parametrize(("keys", "most_missed"), [(1000, 0), (1020, 0.06), (1200, 0.4)])
def test_misses_grow_with_the_excess_and_the_size_holds(keys, most_missed):
    memo = Memo(1000)
    for _ in range(8):
        missed = [memo.keep(key, -key) for key in range(keys) if memo.get(key) is None]
    assert len(missed) <= most_missed * keys
    assert sum(memo.get(key) == -key for key in range(keys)) == 1000
