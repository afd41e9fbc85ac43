from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import redis

from calibration.online.ingest.kernel import MOST_EVENTS
from tests.rig.servers import path_of
from tests.service.api.answers import essence

FORM = {"content-type": "application/x-www-form-urlencoded"}


@pytest.fixture
def key(name):
    return {"idempotency-key": name}


def test_a_change_is_answered_with_its_alarm(service, dropped):
    assert (dropped.alarm["target"], service.status(dropped.name)["status"]) == ("down", "alarm")


def test_skipped_values_are_counted_by_reason(dropped):
    assert dropped.answer["skipped"] == {"missing": 1, "non_finite": 2, "duplicate_or_late": 0}


def test_one_request_and_twelve_hundred_give_the_same_result(service, name, random):
    sample, values = (
        random.normal(size=500),
        random.normal(np.tile(np.repeat([0, 2], [250, 50]), 4)),
    )
    for stream in (name, name + "1"):
        service.calibrate(stream, sample, rule="sr")
    whole = service.send(name, values)["alarms"]
    path = f"{path_of(name + '1')}/observations"
    single = [alarm for v in values for alarm in service.post(path, {"value": v})["alarms"]]
    assert essence(single) == essence(whole) != []
    assert service.status(name)["statistics"] == service.status(name + "1")["statistics"]


def test_concurrent_retries_get_one_answer_and_count_once(service, calibrated, key):
    with ThreadPoolExecutor(4) as pool:
        answers = list(
            pool.map(lambda _: service.send(calibrated, [9.0] * 5, headers=key), range(8))
        )
    assert answers == [answers[0]] * 8
    assert answers[0]["alarms"]
    assert service.status(calibrated)["observations"] == 5


def test_a_key_is_refused_with_a_different_body(service, calibrated, key):
    service.send(calibrated, [9.0] * 5, headers=key)
    with pytest.raises(AssertionError, match=r"422.*different body"):
        service.send(calibrated, [1.0], headers=key)
    assert service.status(calibrated)["observations"] == 5


@pytest.fixture
def records(calibrated):
    return [{"stream": calibrated, "value": 1}, {"stream": calibrated + "b", "value": "x"}]


def test_a_bad_record_spoils_only_its_own_stream(service, name, records):
    answer = service.post("/v1/observations", records)
    assert (answer["accepted"], answer["errors"][0]["stream"]) == (1, name + "b")


def test_a_bulk_retry_gets_the_same_answer_and_counts_once(service, name, records, key):
    first = service.post("/v1/observations", records, headers=key)
    assert service.post("/v1/observations", records, headers=key) == first
    assert service.status(name)["observations"] == 1


def test_a_bulk_key_is_refused_for_other_streams(service, name, records, key):
    service.post("/v1/observations", records, headers=key)
    with pytest.raises(AssertionError, match="422"):
        service.post("/v1/observations", [{"stream": name + "c", "value": 1}], headers=key)


def test_one_key_serves_the_single_and_the_bulk_route_apart(service, name, records, key):
    service.send(name, [9.0] * 5, headers=key)
    assert service.post("/v1/observations", records, headers=key)["accepted"] == 1
    assert service.status(name)["observations"] == 6


def test_timed_rows_of_gzipped_csv_are_taken_once(service, name, german_csv):
    path = path_of(name)
    service.http.post(f"{path}/calibration", content=german_csv).raise_for_status()
    sent = [service.http.post(f"{path}/observations", content=german_csv).json() for _ in range(2)]
    assert [(a["accepted"], a["skipped"]["duplicate_or_late"]) for a in sent] == [(99, 0), (0, 99)]


def test_json_is_read_under_curls_default_content_type(service, name):
    path = f"{path_of(name)}/observations"
    assert service.http.post(path, content='{"value": 1}', headers=FORM).is_success


def test_csv_that_curl_may_have_run_together_gets_advice(service, name):
    path = f"{path_of(name)}/observations"
    assert "--data-binary" in service.http.post(path, content="123", headers=FORM).text


@pytest.fixture
def restarting(flooded, name, linear, random):
    """Two streams that alarm every few values once they are out of control."""
    sample = random.normal(size=200)
    for stream in (name, name + "1"):
        flooded.calibrate(stream, sample, after_alarm="restart", **linear)
    return random.normal(50, 1, 6000)


def test_a_batch_with_a_flood_of_alarms_gives_what_small_ones_do(flooded, name, restarting):
    order = np.arange(6000)[::-1]
    whole = flooded.send(name, restarting[order], order.tolist())
    parts = [flooded.send(name + "1", part)["alarms"] for part in np.split(restarting, 20)]
    assert essence(whole["alarms"]) == essence([alarm for part in parts for alarm in part])
    assert len(whole["alarms"]) > 2 * MOST_EVENTS


def test_a_keyed_retry_of_a_flood_counts_once(flooded, name, restarting, key):
    assert flooded.send(name, restarting, headers=key) == flooded.send(
        name, restarting, headers=key
    )
    assert flooded.status(name)["observations"] == 6000


def test_an_answered_bulk_request_keeps_one_small_receipt(service, name):
    store = redis.Redis(unix_socket_path=service.socket)
    before = set(store.keys("*receipts:*")) | set(store.keys("*request:*"))
    records = [{"stream": f"{name}.{i}", "value": 1} for i in range(50)]
    service.post("/v1/observations", records, headers={"idempotency-key": name})
    (kept,) = (set(store.keys("*receipts:*")) | set(store.keys("*request:*"))) - before
    assert store.memory_usage(kept) < 300


def test_concurrent_bulk_retries_count_once(service, name, records, key):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: service.post("/v1/observations", records, headers=key), range(16)))
    assert service.status(name)["observations"] == 1


def test_a_stream_keeps_the_unit_that_it_was_first_sent(service, name):
    for cell in ("400 ms", "1.2 s"):
        service.http.post(
            f"{path_of(name)}/observations", content=f"value\n{cell}\n"
        ).raise_for_status()
    assert service.status(name)["value"] == 1200


def test_an_answer_says_first_that_many_rows_were_skipped(service, name):
    assert next(iter(service.send(name, range(99), [1] * 99))) == "warning"
