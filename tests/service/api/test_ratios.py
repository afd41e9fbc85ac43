"""Denominators and peers, by each way in over HTTP."""

import numpy as np
import pytest

from tests.rig.servers import path_of, until


@pytest.fixture
def ratio(service, name, random):
    """The path of a stream that has learnt about 4 of 400 by itself."""
    body = {"values": random.binomial(400, 0.01, 700).tolist(), "out_of": [400] * 700}
    service.post(f"{path_of(name)}/observations", body)
    until(lambda: service.status(name)["version"])
    return path_of(name)


def test_one_count_alarms_with_its_denominator(service, hook, name, ratio):
    (alarm,) = service.post(f"{ratio}/observations", {"value": 200, "out_of": 400})["alarms"]
    assert f"{alarm['count']:.0f} of {alarm['out_of']:,.0f} (" in alarm["summary"]
    assert until(lambda: hook.events(name))[-1]["data"] == alarm
    assert service.get(f"{ratio}/history")["value"][-1] == service.status(name)["value"] == 0.5


def test_a_quiet_night_in_bulk_is_no_alarm_and_no_problem(service, name, ratio):
    night = [(1, 3)] + [(0, 0)] * 30
    records = [{"stream": name, "value": k, "out_of": n} for k, n in night]
    answer = service.post("/v1/observations", records)
    assert (answer["accepted"], answer["alarms"], service.status(name)["status"]) == (1, [], "ok")


def test_an_imported_ratio_goes_on_where_it_stood(service, ratio):
    service.post(f"{ratio}.copy/import", service.get(f"{ratio}/export"))
    later = {"values": [12] * 20, "out_of": [400] * 20}
    first, second = (
        service.post(f"{p}/observations", later)["alarms"] for p in (ratio, f"{ratio}.copy")
    )
    assert [a["index"] for a in first] == [a["index"] for a in second] != []


def test_a_sample_of_counts_calibrates_a_stream(service, name, random):
    service.calibrate(name, random.binomial(400, 0.01, 100).tolist(), out_of=[400] * 100)
    (alarm,) = service.post(
        f"{path_of(name)}/observations", {"values": [31] * 3, "out_of": [400] * 3}
    )["alarms"]
    assert alarm["baseline"] == pytest.approx(0.01, rel=0.3)
    service.calibrate(name, random.normal(size=100))
    assert service.send(name, [0.0])["accepted"] == 1


def test_a_canary_is_named_beside_calibrated_peers(service, name, random):
    path, pods = f"/v1/groups/{name}", ["a", "b", "c"]
    sample = dict(zip(pods, random.binomial(200, 0.01, (3, 40)).tolist(), strict=True))
    out_of = {pod: [200] * 40 for pod in pods}
    service.post(f"{path}/calibration", {"sample": sample, "out_of": out_of, "peers": True})
    row = {
        "values": {"a": 2, "b": 1, "canary": 20},
        "out_of": dict.fromkeys(["a", "b", "canary"], 200),
    }
    for _ in range(3):
        service.post(f"{path}/observations", row)
    status = service.get(path)
    assert (status["status"], status["alarm"]["members"][0]["stream"]) == ("alarm", "canary")
    plot = service.get(f"{path}/history", member="canary")["members"]["canary"]
    assert (plot["value"][-1], plot["baseline"][-1]) == (0.1, 0.0075)


@pytest.mark.parametrize(
    ("kind", "body", "words"),
    [
        ("streams", {"values": [1, 2], "out_of": [5]}, "a denominator for each value"),
        ("streams", {"value": 1, "out_of": -5}, "negative"),
        ("groups", {"values": {"a": 1}, "out_of": {"b": 5}}, "same members"),
        ("groups", {"values": {"a": [1, 2]}, "out_of": {"a": [5, None]}}, "out_of.a"),
    ],
)
def test_a_mistake_is_named(service, name, kind, body, words):
    with pytest.raises(AssertionError, match=f"422.*{words}"):
        service.post(f"/v1/{kind}/{name}/observations", body)


def test_peers_are_for_a_group(service, name):
    with pytest.raises(AssertionError, match=r"422.*for a group"):
        service.calibrate(name, np.arange(50.0), peers=True)
