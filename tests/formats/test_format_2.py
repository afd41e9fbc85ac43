"""What format 2 stored opens whole. `make_fixture.py` wrote the fixture."""

import numpy as np
import pytest

from tests.formats.fixtures import assert_holds, load, restore
from tests.rig.servers import Redis, Service, path_of, until
from tests.rig.simulation import STEP, daily

SAVED = load(2)
STREAMS, ROUTES = SAVED["streams"], SAVED["routes"]
RENAMED = ("url", "id", "stream", "group")


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Tests send values only to copies."""
    directory = tmp_path_factory.mktemp("format_2")
    with Redis(directory) as server:
        restore(server, SAVED)
        with Service(directory, "--redis-url", server.url) as service:
            yield service


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_has_what_it_kept(opened, name):
    for part in STREAMS[name].keys() & {"status", "alarms", "history", "calibration"}:
        route = path_of(name) + f"/{part}" * (part != "status")
        assert_holds(opened.get(route), STREAMS[name][part])


@pytest.mark.parametrize("route", [route for route in ROUTES if not route.endswith("export")])
def test_groups_verdicts_and_windows_are_there(opened, route):
    assert_holds(opened.get(route), ROUTES[route])


@pytest.mark.parametrize("name", STREAMS)
def test_an_export_is_imported_whole(opened, name):
    opened.post(f"{path_of(f'copy of {name}')}/import", STREAMS[name]["export"])
    assert_holds(opened.status(f"copy of {name}"), STREAMS[name]["status"], RENAMED)


def test_a_groups_export_is_imported_whole(opened):
    opened.post("/v1/groups/copy/import", ROUTES["/v1/groups/pump/export"])
    assert_holds(opened.get("/v1/groups/copy"), ROUTES["/v1/groups/pump"], RENAMED)


@pytest.mark.parametrize("name", [name for name in STREAMS if "alarms_later" in STREAMS[name]])
def test_a_fixed_stream_goes_on_to_the_same_alarms(opened, name):
    saved, copy = STREAMS[name], f"continued {name}"
    opened.post(f"{path_of(copy)}/import", saved["export"])
    opened.post(f"{path_of(copy)}/observations", saved["later"])
    assert [a["index"] for a in opened.alarms(copy)] == [a["index"] for a in saved["alarms_later"]]


def test_a_receipt_still_answers_its_retry(opened):
    receipt = SAVED["receipt"]
    answer = opened.post(
        "/v1/streams/fixed/observations", receipt["body"], headers=receipt["headers"]
    )
    assert_holds(answer, receipt["answer"])


@pytest.mark.parametrize(("quiet", "refitted"), [(3, False), (700, True)])
def test_a_tracked_stream_is_watched_at_once_and_keeps_its_cycle(opened, quiet, refitted, random):
    copy, saved = f"watched after {quiet}", STREAMS["cycle"]["status"]
    opened.post(f"{path_of(copy)}/import", STREAMS["cycle"]["export"])
    values, times = daily(random, 3005 + quiet)[3000:], 1.7e9 + STEP * np.arange(3000, 3005 + quiet)
    opened.send(copy, values[:quiet], times[:quiet])
    until(lambda: not refitted or opened.status(copy)["version"] > saved["version"])
    assert opened.status(copy)["status"] == "ok"
    (alarm,) = opened.send(copy, values[quiet:] + 12, times[quiet:])["alarms"]
    assert (alarm["rarity"] > 10_000, opened.status(copy)["learnt"]) == (True, saved["learnt"])
