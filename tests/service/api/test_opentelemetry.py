import gzip

import pytest
from google.rpc.status_pb2 import Status
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.sdk import metrics as sdk
from opentelemetry.sdk.metrics import export, view
from opentelemetry.sdk.resources import Resource

from service.intake import otlp
from tests.rig.otlp import DELTA, JSON, PROTOBUF, body, metric, point
from tests.rig.servers import Redis, Service, path_of, until

T = 1.7e9


def post(service, *metrics, kind=PROTOBUF, resource=None):
    content = gzip.compress(body(metrics, kind, resource))
    headers = {"content-type": kind, "content-encoding": "gzip"}
    return service.http.post("/v1/metrics", content=content, headers=headers)


def values(service, name):
    return service.get(f"{path_of(name)}/history")["value"]


def counter(name, *readings):
    points = [point(T + time, T + start, as_int=total) for start, time, total in readings]
    return metric(name, "sum", points, is_monotonic=True)


def histogram(name, step, counts, total):
    fields = {"count": sum(counts), "sum": total, "bucket_counts": counts}
    return metric(name, "histogram", [point(T + 10 * step, T, explicit_bounds=[10, 20], **fields)])


@pytest.mark.parametrize(
    ("aggregation", "temporality"),
    [
        (view.ExplicitBucketHistogramAggregation(), export.AggregationTemporality.CUMULATIVE),
        (view.ExponentialBucketHistogramAggregation(), export.AggregationTemporality.CUMULATIVE),
        (view.ExponentialBucketHistogramAggregation(), export.AggregationTemporality.DELTA),
    ],
)
def test_the_sdk_carries_a_change_to_an_alarm(guarded, random, aggregation, temporality):
    exporter = OTLPMetricExporter(
        f"{guarded.url}/v1/metrics",
        headers={"authorization": "Bearer ingest"},
        compression=Compression.Gzip,
        preferred_temporality={sdk.Histogram: temporality},
        preferred_aggregation={sdk.Histogram: aggregation},
    )
    reader = export.PeriodicExportingMetricReader(exporter, float("inf"))
    provider = sdk.MeterProvider([reader], Resource({"service.name": "shop"}))
    latency = provider.get_meter("test").create_histogram("latency")
    names = [f'latency_{each}{{job="shop",route="/pay"}}' for each in ("mean", "p95")]

    def run(exports, mean):
        for _ in range(exports):
            for value in random.gamma(9, mean / 9, 40):
                latency.record(value, {"route": "/pay"})
            provider.force_flush()

    run(90, 40)
    until(lambda: all(guarded.status(name)["status"] == "ok" for name in names))
    run(30, 400)
    provider.shutdown()
    for name in names:
        alarm = guarded.alarms(name)[0]
        assert (alarm["target"] in ("up", "spike"), alarm["index"] >= 89) == (True, True)
        assert alarm["labels"] == {"job": "shop", "route": "/pay"}
        assert guarded.status(name)["skipped"]["duplicate_or_late"] == 0


def test_a_new_start_is_a_restart_even_if_the_total_rose(service, name):
    for reading in [(0, 10, 100), (0, 20, 120), (25, 30, 500), (25, 40, 510)]:
        assert post(service, counter(name, reading)).status_code == 200
    assert values(service, name) == [2, 100, 1]


def test_a_gauge_is_never_taken_for_a_counter(service, name):
    points = [point(T + i, as_int=value) for i, value in enumerate([5, 9, 2])]
    post(service, metric(f"{name}_count", "gauge", points), kind=JSON)
    assert values(service, f"{name}_count") == [5, 9, 2]


def test_a_reading_from_the_far_future_holds_up_no_others(service, name):
    for reading in [(0, 1e9, 7), (0, 10, 100), (0, 20, 120)]:
        post(service, counter(name, reading))
    assert values(service, name) == [2]


def test_a_point_with_no_value_ends_its_series(service, name):
    post(service, metric(name, "sum", [point(T + 1, T, as_int=1)], DELTA))
    post(service, metric(name, "sum", [point(T + 2, T + 1, flags=1)], DELTA))
    assert service.status(name)["status"] == "gone"


def test_each_point_counts_once_across_workers_restarts_and_retries(tmp_path):
    readings = [([5, 0, 0], 25), ([25, 0, 0], 125), ([25, 40, 0], 725), ([35, 40, 0], 745)]
    first, second, third, fourth = (histogram("h", i, *r) for i, r in enumerate(readings, 1))
    with Redis(tmp_path) as redis:
        # This one has no room, so it stores the readings but never commits their samples.
        full = Service(tmp_path, "--redis-url", redis.url, config="limits.remote_write_streams = 0")
        with Service(tmp_path, "--redis-url", redis.url) as service:
            with full:
                post(service, first)
                refused = post(full, second, kind=JSON).json()["partialSuccess"]
                assert "remote_write_streams" in refused["errorMessage"]
            redis.stop()
            away = post(service, second)
            assert (away.status_code, away.headers["retry-after"]) == (503, "1")
            redis.start()
            until(service.ready)
            for metrics in (
                [second],
                [second],
                [first],
                [fourth, third],
                [fourth, third],
                [second],
            ):
                assert post(service, *metrics).status_code == 200
            assert values(service, "h_rate") == [2, 4, 1]
            assert values(service, "h_mean") == [5, 15, 2]
            assert values(service, "h_p95") == pytest.approx([9.5, 19.5, 9.5])


def test_a_series_that_is_ignored_is_counted_and_not_refused(guarded):
    dropped = 'tocsin_remote_write_dropped_total{reason="not_selected"}'
    before = guarded.metric(dropped)
    assert post(guarded, counter("no.thanks", (0, 1, 1)), kind=JSON).json() == {}
    until(lambda: guarded.metric(dropped) == before + 1)


def test_a_bad_point_is_named_in_a_partial_success(service, name):
    gauge = metric(name, "gauge", [point(T), point(T, as_int=1)])
    partial = post(service, gauge, kind=JSON).json()["partialSuccess"]
    assert partial == {
        "rejectedDataPoints": "1",
        "errorMessage": f"Point 0 of {name!r}: It has no value.",
    }
    assert values(service, name) == [1]


@pytest.mark.parametrize(("size", "status"), [(9, 400), (otlp.LARGEST + 1, 413)])
def test_a_body_that_can_never_be_taken_gets_a_status_that_is_not_retried(service, size, status):
    content, headers = gzip.compress(b"\xff" * size), {"content-type": PROTOBUF}
    response = service.http.post("/v1/metrics", content=content, headers=headers)
    assert (response.status_code, response.headers["content-type"]) == (status, PROTOBUF)
    assert Status.FromString(response.content).message.startswith("The ")
