import pytest

from tests.rig.servers import path_of


@pytest.fixture
def raised(flooded, name, linear, random):
    """The many alarms of 3,000 shifted values, on a stream that restarts after each."""
    flooded.calibrate(name, random.normal(size=200), after_alarm="restart", **linear)
    return flooded.send(name, random.normal(3, 1, 3000))["alarms"]


def test_a_streams_alarms_are_paged_oldest_first(flooded, name, raised):
    assert list(flooded.pages(f"{path_of(name)}/alarms", "alarms", limit=170)) == raised


def test_all_alarms_can_be_paged_newest_first(flooded, name, raised):
    found = flooded.pages("/v1/alarms", "alarms", order="newest", limit=170)
    assert [alarm for alarm in found if alarm["stream"] == name] == raised[::-1]


@pytest.mark.usefixtures("raised")
def test_the_history_holds_only_the_latest_values(flooded, name):
    flooded.send(name, [0.5] * 100)
    history = flooded.get(f"{path_of(name)}/history")
    assert history["index"] == list(range(3100 - 1024, 3100))
    assert history["value"][-100:] == [0.5] * 100


def test_streams_are_found_by_status_and_by_name_in_any_case(service, calibrated):
    service.send(calibrated, [9.0] * 5)
    found = service.pages("/v1/streams", "streams", q=calibrated.upper(), status="alarm")
    assert [each["stream"] for each in found] == [calibrated]


def test_a_reset_closes_the_alarm_and_clears_the_statistics(service, calibrated):
    assert service.send(calibrated, [9.0] * 5)["alarms"]
    status = service.post(f"{path_of(calibrated)}/reset")
    assert status["status"] == "ok"
    assert {each["statistic"] for each in status["statistics"]} == {0}


@pytest.mark.usefixtures("raised")
def test_the_count_of_observations_outlasts_a_recalibration_and_a_reset(
    flooded, name, linear, random
):
    flooded.send(name, [0.5] * 100)
    flooded.calibrate(name, random.normal(size=200), **linear)
    flooded.send(name, [9.0] * 5)
    assert flooded.post(f"{path_of(name)}/reset")["observations"] == 3105


def test_a_deleted_stream_is_gone(service, dropped):
    assert service.http.delete(path_of(dropped.name)).status_code == 204
    assert service.http.get(path_of(dropped.name)).status_code == 404


def test_a_status_has_a_band_of_three_deviations_about_its_baseline(service, calibrated):
    service.send(calibrated, [0.0])
    band = service.status(calibrated)["band"]
    assert (band["low"], band["high"]) == pytest.approx((-3, 3), abs=0.6)
    assert service.get(f"/v1/streams/{calibrated}/history")["high"] == [pytest.approx(band["high"])]
