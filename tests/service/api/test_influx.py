import gzip

import httpx
import numpy as np
import pytest
from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from service.intake import limits
from tests.rig.servers import LOCAL, until


def test_the_client_carries_a_change_to_an_alarm(guarded, random):
    name = 'pump_bar{site="hall 1"}'
    points = [
        Point("pump").tag("site", "hall 1").field("bar", value).field("state", "on").time(t, "s")
        for t, value in enumerate(random.normal(np.repeat([5, 15], [100, 30])), 1_700_000_000)
    ]
    with InfluxDBClient(guarded.url, token="ingest", org="any", enable_gzip=True) as client:
        assert client.ping()
        writer = client.write_api(SYNCHRONOUS)
        writer.write("any", record=points[:100])
        until(lambda: guarded.status(name)["status"] == "ok")
        for _ in range(2):
            writer.write("any", record=points[100:])
        with pytest.raises(ApiException) as refusal:
            writer.write("any", record="pump bar=")
    assert refusal.value.message.startswith("partial write: unable to parse line 1")
    alarm = guarded.alarms(name)[0]
    assert (alarm["index"] >= 100, alarm["labels"]) == (True, {"site": "hall 1"})
    assert guarded.status(name)["skipped"]["duplicate_or_late"] == 30
    until(lambda: guarded.metric('tocsin_remote_write_dropped_total{reason="text"}') == 160)


@pytest.mark.parametrize(("token", "status"), [("ingest", 204), ("read", 403), ("wrong-one", 401)])
@pytest.mark.parametrize("path", ["/write", "/api/v2/write"])
def test_each_way_of_sending_a_token(guarded, path, token, status):
    ways = [
        {"auth": ("any", token)},
        {"params": {"u": "any", "p": token}},
        *({"headers": {"authorization": way + token}} for way in ("Token ", "Token u:", "Bearer ")),
    ]
    with httpx.Client(base_url=guarded.url, **LOCAL) as http:
        assert {http.post(path, content="", **way).status_code for way in ways} == {status}
    assert "wrong-one" not in guarded.output


def test_those_ways_open_no_other_route(guarded):
    with httpx.Client(base_url=guarded.url, auth=("any", "full"), **LOCAL) as http:
        assert http.get("/v1/streams", params={"p": "full"}).status_code == 401


def test_a_database_can_be_created_with_an_ingest_token_but_not_queried(guarded):
    answers = [
        guarded.http.post("/query", data={"q": query}, auth=("telegraf", "ingest"))
        for query in ('CREATE DATABASE "telegraf"', "SHOW DATABASES", "SELECT * FROM cpu")
    ]
    assert [answer.status_code for answer in answers] == [200, 200, 400]


def test_bad_lines_and_series_are_named_and_the_others_stored(service, name):
    response = service.http.post("/write?db=x", content=f"oops\n{name},tag f=1\n{name} f=1")
    assert response.status_code == 400
    assert all(part in response.json()["error"] for part in ("'oops'", ",tag'", "dropped=2"))
    assert service.status(f"{name}_f")["observations"] == 1


def test_series_beyond_the_limit_are_named(guarded):
    response = guarded.http.post("/write", content="\n".join(f"m f{i}=1" for i in range(9)))
    assert (response.status_code, "m_f8: The limit of 8" in response.text) == (400, True)


def test_the_limit_holds_after_decompression(service):
    content = gzip.compress(b" " * (limits.INGEST_BYTES + 1), 1)
    assert service.http.post("/api/v2/write", content=content).status_code == 413
