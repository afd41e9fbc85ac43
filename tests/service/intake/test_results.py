import numpy as np
import pytest

from service.intake import results
from service.intake.answers import Samples
from service.intake.ranges import Pages
from service.observations import group_key


def series(times, values, **labels):
    return Samples(labels, np.array(times, float), np.array(values, float))


def test_a_stream_is_named_for_its_query_and_keeps_the_other_labels():
    found, faults = results.of("q", [series([1, 2], [5, np.nan], __name__="m", job="a")])
    labels, sent, last = found['q{job="a"}']
    assert (labels, sent.values.tolist(), last, faults) == ({"job": "a"}, [5], 2, [])


def test_a_missing_count_is_zero_and_a_denominator_of_zero_is_no_observation():
    totals = [series([1, 2, 3], [10, 0, 30], job=job) for job in "ab"]
    found, _ = results.of("q", [series([3], [4], job="a")], totals)
    assert [r.sent.values.tolist() for r in found.values()] == [[0, 4], [0, 0]]
    assert [r.sent.out_of.tolist() for r in found.values()] == [[10, 30]] * 2


@pytest.mark.parametrize(
    ("counts", "more", "words"),
    [
        ([series([1], [1], code="500")], {"totals": []}, "has no denominator"),
        ([series([1], [1], job="a")], {"across": ["pod"]}, "has no label pod"),
        ([series([1], [1], __name__=name) for name in "ab"], {}, "Several metrics"),
        ([series([], [], job="a")], {}, "no numbers"),
        ([series([1], [1], job="a" * 2000)], {}, "1024"),
    ],
)
def test_a_series_that_cannot_be_used_is_named(counts, more, words):
    found, (fault,) = results.of("q", counts, **more)
    assert (found, words in fault) == ({}, True)


def test_peers_make_whole_rows_for_each_set_of_their_other_labels():
    totals = [series([1, 2], [7, 8], job="a", pod="x"), series([2], [9], job="a", pod="y")]
    found, _ = results.of("q", [], [*totals, series([1], [1], job="b", pod="z")], ["pod"])
    labels, frame, _ = found[group_key('q{job="a"}')]
    assert (len(found), labels) == (2, {"job": "a"})
    assert frame.names == ('q{job="a",pod="x"}', 'q{job="a",pod="y"}')
    np.testing.assert_equal(
        [frame.values, frame.out_of], [[[0, np.nan], [0, 0]], [[7, np.nan], [8, 9]]]
    )


def test_a_past_with_more_peers_than_a_group_holds_keeps_its_newest_rows():
    pods = [series([i // 10], [1], pod=str(i)) for i in range(6000)]
    ((_, frame, _),) = results.of("q", pods, across=["pod"]).found.values()
    assert (frame.values.shape, frame.times[-1]) == ((500, 5000), 599)


@pytest.mark.parametrize("newest_first", [False, True])
def test_pages_that_are_halved_still_cover_each_step_once(newest_first):
    pages, steps = Pages(3, 103, 64, newest_first), []
    for first, last in pages:
        if not (first <= 50 <= last and pages.halve()):
            steps += range(first, last + 1)
            pages.size *= 2
    assert sorted(steps) == list(range(3, 104))
