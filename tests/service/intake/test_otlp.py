import contextlib
import json
import tracemalloc

import numpy as np
import pytest

from service.errors import BadInputError, TooLargeError
from service.intake import histograms, otlp, otlp_messages
from service.intake.histograms import Side
from tests.rig.otlp import DELTA, JSON, PROTOBUF, body, metric, point

ENCODINGS = {PROTOBUF: otlp_messages.PROTOBUF, JSON: otlp_messages.JSON}
pytestmark = pytest.mark.filterwarnings("error")
BUCKETS = {"count": 20, "sum": 50.0, "explicit_bounds": [1, 2, 4], "bucket_counts": [0, 10, 10, 0]}
EVERY_KIND = [
    metric("g", "gauge", [point(20, labels={"job": "own"}, as_double=0.0)]),
    metric("level", "sum", [point(20, 10, as_int=-3)]),
    metric("d", "sum", [point(20, 10, as_int=30)], DELTA, is_monotonic=True),
    metric("h", "histogram", [point(20, 10, **BUCKETS)], DELTA),
    metric(
        "e",
        "exponential_histogram",
        [point(20, 10, count=20, scale=0, positive={"offset": 3, "bucket_counts": [19, 1]})],
        DELTA,
    ),
]


def read(metrics, kind=PROTOBUF, resource=None):
    found = otlp.read(body(metrics, kind, resource), ENCODINGS[kind])
    return {otlp.identify(key).name: value for key, value, _ in found.samples}, found.faults


@pytest.mark.parametrize("kind", ENCODINGS)
def test_each_kind_of_metric_gives_its_series(kind):
    resource = {"service.namespace": "a", "service.name": "b", "process.pid": "1"}
    values, faults = read(EVERY_KIND, kind, resource)
    expected = {
        "level": -3,
        "d": 3,
        "h_rate": 2,
        "h_mean": 2.5,
        "h_p95": 3.8,
        "e_rate": 2,
        "e_p95": 16,
    }
    named = {name + '{job="a/b"}': value for name, value in expected.items()}
    assert values == pytest.approx(named | {'g{exported_job="own",job="a/b"}': 0})
    assert not faults.count


@pytest.mark.parametrize(
    ("resource", "labels"),
    [
        ({"host.name": "h"}, '{"host.name"="h"}'),
        ({"host.name": "h", "service.instance.id": "i"}, '{instance="i"}'),
    ],
)
def test_a_resource_is_known_by_its_instance_or_else_its_place(resource, labels):
    assert list(read(EVERY_KIND[1:2], resource=resource)[0]) == ["level" + labels]


@pytest.mark.parametrize("kind", ENCODINGS)
@pytest.mark.parametrize(
    "bad",
    [
        metric("bad", "gauge", [point(0, as_int=1)]),
        metric("bad", "gauge", [point(1)]),
        metric("bad", "sum", [point(2, 1, as_int=1)], 0),
        metric("bad", "sum", [point(2, 1, as_int=-1)], is_monotonic=True),
        metric("bad", "histogram", [point(2, 1, **BUCKETS | {"bucket_counts": [1]})]),
        metric("bad", "histogram", [point(2, 1, **BUCKETS | {"explicit_bounds": [3, 2, 1]})]),
        metric("bad", "exponential_histogram", [point(2, 1, scale=2**31 - 1)]),
    ],
)
def test_a_bad_point_is_named_and_costs_the_others_nothing(bad, kind):
    values, faults = read([bad, EVERY_KIND[1]], kind)
    assert (values, faults.count, "'bad'" in str(faults)) == ({"level": -3}, 1, True)


def test_json_may_write_numbers_either_way_and_hold_unknown_fields():
    points = [
        {"timeUnixNano": 10**9, "asInt": 4, "exemplars": [{"traceId": "5b8e"}], "new": 1},
        {"timeUnixNano": "2000000000", "asDouble": "Infinity"},
        {"timeUnixNano": "soon", "asInt": "4"},
    ]
    metrics = [{"name": "g", "gauge": {"dataPoints": points}}]
    text = json.dumps({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]})
    found = otlp.read(text.encode(), otlp_messages.JSON)
    assert ([each[1:] for each in found.samples], found.faults.count) == ([(4, 1), (np.inf, 2)], 1)


@pytest.mark.parametrize("kind", ENCODINGS)
def test_damaged_bodies_are_read_or_refused(kind, random):
    whole, read_ = body(EVERY_KIND, kind, {"service.name": "s"}), 0
    for _ in range(2000):
        data = bytearray(whole)
        for place in random.integers(len(data), size=2):
            data[place] = random.choice([random.integers(256), *b"-09e"])
        with contextlib.suppress(BadInputError):
            for key in otlp.read(bytes(data), ENCODINGS[kind]).samples.written(otlp.PROTOCOL).keys:
                otlp.identify(key)
            read_ += 1
    assert 100 < read_ < 1900


def exponential(values, scale):
    def side(sizes):
        indices = np.ceil(np.log2(sizes) * 2.0**scale).astype(int) - 1
        return Side(int(indices.min()), np.bincount(indices - indices.min()).tolist())

    return histograms.exponential(scale, 0, side(values[values > 0]), side(-values[values < 0]))


@pytest.mark.parametrize("share", [0.1, 0.95])
def test_a_quantile_is_of_what_was_added_though_the_scale_fell(random, share):
    old, new = random.normal(0, 1, 5000), random.normal(20, 50, 5000)
    added = histograms.added(exponential(np.concatenate([old, new]), 4), exponential(old, 8))
    assert histograms.quantile(added, share) == pytest.approx(np.quantile(new, share), rel=0.02)


def test_far_offsets_and_scales_take_no_memory():
    low = histograms.exponential(20, 0, Side(-(2**31), [1]), Side(0, []))
    high = histograms.exponential(-10, 0, Side(2**31 - 1, [1]), Side(0, []))
    tracemalloc.start()
    found = histograms.added(high, low), histograms.added(low, high), histograms.quantile(high, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found, peak < 100_000) == ((None, None, np.inf), True)


def test_a_long_resource_over_many_points_is_refused():
    points = [point(1, as_int=1)] * 5000
    with pytest.raises(TooLargeError, match="names"):
        read([metric("g", "gauge", points)], resource={"service.name": "x" * 1900})
