"""The library's detector, held to replay and to the service."""

import gc
import json
import pickle
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import calibration
import tocsin
from tests.rig.servers import path_of
from tests.rig.simulation import STEP, daily, replayed, replayed_group

TIMES = 1.7e9 + STEP * np.arange(2600)
COMPARED = ("index", "target", "timestamp", "statistic", "threshold", "change_index", "size")


def story(alarms):
    return [[alarm[name] for name in COMPARED] for alarm in alarms]


@pytest.fixture(scope="module")
def values():
    values = daily(np.random.default_rng(0), len(TIMES))
    values[[700, 900]] = np.nan, 190
    values[1300:1340] -= 60
    values[1900:] += 80
    return values


@pytest.fixture(scope="module")
def rows():
    rows = np.random.default_rng(0).normal(size=(1300, 3))
    rows[800:830, 1] += 9
    rows[1000:, 2] += 7
    return rows


def fed(values, times, size, saving=lambda detector: detector, **fields):
    detector, alarms = tocsin.Detector(**fields), []
    for start in range(0, len(values), size):
        part = slice(start, start + size)
        if size == 1:
            alarms += detector.update(values[start], None if times is None else times[start])
        else:
            alarms += detector.update_many(values[part], None if times is None else times[part])
            detector = saving(detector)
    return alarms


def by_json(detector):
    return tocsin.Detector.from_json(detector.to_json())


def by_pickle(detector):
    return pickle.loads(pickle.dumps(detector))


WAYS = [(1, None), (7, lambda d: d), (5000, by_json), (101, by_json), (437, by_pickle)]


@pytest.mark.parametrize(("size", "saving"), WAYS)
@pytest.mark.parametrize("times", [TIMES, None], ids=["timed", "untimed"])
def test_a_stream_has_replays_alarms(values, times, size, saving):
    expected = replayed(values, () if times is None else times).alarms
    assert story(fed(values, times, size, saving)) == story(expected)
    assert len(expected) >= 3


@pytest.mark.parametrize(("size", "saving"), WAYS)
def test_a_group_has_replays_alarms(rows, size, saving):
    expected = replayed_group(rows, TIMES[: len(rows)]).alarms
    dicts = [dict(zip(("m0", "m1", "m2"), row, strict=True)) for row in rows]
    found = fed(dicts, TIMES[: len(rows)], size, saving)
    assert story(found) == story(expected)
    assert {"m1", "m2"} <= {alarm.members[0].stream for alarm in found}


@pytest.mark.parametrize(
    "fields",
    [
        {"adapt": False},
        {"targets": [{"shift": -2}], "history": 900},
        {"after_alarm": "restart", "rule": "sr"},
        {"silence": "6m", "direction": "up"},
    ],
)
@pytest.mark.parametrize(("size", "saving"), [(1, None), (333, by_json)])
def test_other_settings_have_replays_alarms_too(values, fields, size, saving):
    values, times = values[:1400], TIMES[:1400]
    found = fed(values, times, size, saving, **fields)
    assert story(found) == story(replayed(values, times, **fields).alarms) != []


def test_the_service_imports_a_saved_detector_and_says_the_same(service, name, values):
    detector = tocsin.Detector(name=name)
    detector.update_many(values[:1320], TIMES[:1320])
    service.post(f"{path_of(name)}/import", json.loads(detector.to_json()))
    status = service.status(name)
    assert (detector.status, detector.expected) == (status["status"], status["baseline"])
    assert (status["status"], detector.describe().band) == ("alarm", status["band"])


@pytest.mark.parametrize(
    "moment",
    [
        1_700_000_000,
        1_700_000_000_000,
        "2023-11-14T23:13:20+01:00",
        datetime(2023, 11, 14, 22, 13, 20),
        datetime.fromtimestamp(1.7e9, UTC),
        np.datetime64("2023-11-14T22:13:20"),
        pd.Timestamp("2023-11-15 07:13:20", tz="Asia/Tokyo"),
    ],
)
def test_a_timestamp_may_be_of_any_usual_kind(moment):
    detector = tocsin.Detector()
    detector.update(3, moment)
    assert detector.describe().timestamp == "2023-11-14T22:13:20Z"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda d: d.update("high"), "numbers"),
        (lambda d: d.update("1.5"), "not str"),
        (lambda d: d.update([1, 2]), "update_many"),
        (lambda d: d.update({"a": 1}), "plain numbers"),
        (lambda d: d.update(1.0, "yesterday"), "yesterday"),
        (lambda d: d.update(1.0, 1e30), "out of range"),
        (lambda d: d.update(1.0, pd.NaT), "missing"),
        (lambda d: d.update_many([1, 2, "x"]), "numbers"),
        (lambda d: d.update_many([1, 2], [5]), "1 timestamps for 2 values"),
        (lambda d: d.update_many([1], 5), "must be a list"),
        (lambda d: d.update_many(np.ones((2, 2))), "flat list"),
        (lambda d: d.judge({"id": "other-0"}, True), "not one of"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(call, cause):
    detector = tocsin.Detector()
    detector.update_many([1, 2, 3])
    before = detector.to_json()
    with pytest.raises(tocsin.CalibrationError, match=cause):
        call(detector)
    assert detector.to_json() == before


def test_a_refused_first_row_does_not_make_it_a_group():
    detector = tocsin.Detector()
    with pytest.raises(tocsin.CalibrationError, match="5,000 members"):
        detector.update(dict.fromkeys(range(5001), 1.0))
    detector.update(1.0)
    assert detector.describe().observations == 1


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"stream": "s", "life": {}, "format": 99}'])
def test_what_is_no_saved_detector_is_refused(text):
    with pytest.raises(tocsin.CalibrationError, match=r"not a saved detector|Upgrade"):
        tocsin.Detector.from_json(text)


def test_an_unknown_field_is_named():
    with pytest.raises(tocsin.CalibrationError, match="alarm_rate: unknown field"):
        tocsin.Detector(alarm_rate=5)


def test_a_false_verdict_ends_the_incident_and_quiets_its_like(random):
    detector = tocsin.Detector(false_alarm={"arl0": 1e6})
    (alarm,) = detector.update_many(random.normal(np.repeat([0, 20], [1500, 5])))
    detector.judge(alarm, False)
    assert detector.alarms[0].resolution.reason == "dismissed"
    assert detector.update_many(random.normal(np.repeat([0, 20, 0], [300, 3, 50]))) == []


@pytest.mark.slow
def test_memory_is_flat(random):
    detector, held = tocsin.Detector(), []
    detector.update_many(random.normal(size=30_000))
    tracemalloc.start()
    for _ in range(2):
        for value in random.normal(size=10_000):
            detector.update(value)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 8 * 10_000


def test_it_offers_every_public_name_of_calibration():
    assert all(getattr(tocsin, name) is getattr(calibration, name) for name in calibration.__all__)


def test_one_observation_is_counted_in_the_singular():
    detector = tocsin.Detector()
    detector.update(1.0)
    assert repr(detector).endswith("1 observation, 0 alarms>")
