import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.lifecycle.annotations import Annotation
from service.store import annotations
from tests.rig.connections import connected
from tests.rig.servers import Redis, path_of, until

HOSTILE = '<b>"deploy"</b>\n\\ \0 é'


def about(service, name, **query):
    found = service.pages("/v1/annotations", "annotations", stream=name, order="oldest", **query)
    return [each for each in found if name in each["streams"]]


def test_an_alarm_quotes_its_streams_notes_from_shortly_before(service, hook, calibrated):
    notes = {"long before": 5000, "deploy": 9500, "after": 10_100}
    for text, timestamp in notes.items():
        body = {"text": text, "timestamp": timestamp, "streams": [f"{calibrated}*"]}
        service.post("/v1/annotations", body)
    service.post("/v1/annotations", {"text": "other", "timestamp": 9500, "labels": {"a": "b"}})
    (alarm,) = service.send(calibrated, [9.0] * 5, range(10_000, 10_005))["alarms"]
    assert [each["text"] for each in alarm["annotations"]] == ["deploy"]
    shown = [service.status(calibrated)["alarm"], *service.alarms(calibrated)]
    service.post(f"{path_of(calibrated)}/reset")
    until(lambda: len(hook.events(calibrated)) == 2)
    shown += [event["data"] for event in hook.events(calibrated)]
    assert [each["annotations"] for each in shown] == [alarm["annotations"]] * 4


def test_a_note_stays_text_in_the_list_the_history_and_the_metric(service, calibrated):
    note = service.post("/v1/annotations", {"text": HOSTILE, "streams": [calibrated], "by": "ci"})
    assert about(service, calibrated, kind="note") == [note]
    assert service.get(f"{path_of(calibrated)}/history")["annotations"][-1] == note
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    (sample,) = (s for f in families for s in f.samples if s.labels.get("id") == note["id"])
    assert (note["text"], sample.labels["text"]) == (HOSTILE, HOSTILE)
    assert sample.labels["subject"] == calibrated


def test_the_record_says_who_did_what_and_outlives_the_stream(service, name, linear, random):
    signed = {"by": "ana", "comment": "why"}
    service.calibrate(name, random.normal(size=200), **linear, **signed)
    (alarm,) = service.send(name, [9.0] * 5)["alarms"]
    service.post(f"/v1/alarms/{alarm['id']}/verdict", {"verdict": "true"} | signed)
    window = service.post("/v1/maintenance", {"streams": [name], "end": time.time() + 99} | signed)
    for path in (
        f"/v1/alarms/{alarm['id']}/verdict",
        f"/v1/maintenance/{window['id']}",
        path_of(name),
    ):
        service.http.delete(path, params=signed).raise_for_status()
    record = about(service, name, limit=2)
    kinds = "calibration verdict maintenance withdrawal maintenance deletion"
    assert [each["kind"] for each in record] == kinds.split()
    assert all(signed.items() <= each.items() for each in record)


def test_a_dry_run_or_a_refused_calibration_is_not_recorded(service, name, linear, random):
    body, path = {"sample": random.normal(size=200), **linear}, f"{path_of(name)}/calibration"
    service.post(path, body, params={"dry_run": True})
    with pytest.raises(AssertionError, match=r"422.*by"):
        service.post(path, body | {"by": 5})
    assert about(service, name) == []


def test_a_star_in_a_recorded_name_is_no_wildcard(service, calibrated, linear, random):
    service.calibrate(f"{calibrated}*", random.normal(size=200), **linear)
    found = service.get("/v1/annotations", stream=calibrated, kind="calibration")["annotations"]
    assert [each["streams"] for each in found] == [[calibrated]]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"text": " "}, "text"),
        ({"text": "a", "kind": "deletion"}, "kind"),
        ({"text": "a", "timestamp": "soon"}, "not a timestamp"),
        ({"text": "a", "timestamp": ""}, "timestamp"),
        ({"text": "a", "selector": "job=api"}, "Prometheus selector"),
    ],
)
def test_a_mistake_is_named(service, body, words):
    with pytest.raises(AssertionError, match=f"422.*{words}"):
        service.post("/v1/annotations", body)


def test_notes_push_out_only_notes_in_every_workers_copy(tmp_path, monkeypatch):
    monkeypatch.setitem(annotations.MOST, "notes", 3)
    monkeypatch.setattr(annotations, "_STRETCH", 2)

    async def work(connection):
        writing, behind, new = (annotations.Annotations(connection) for _ in range(3))
        await writing.record("deletion", "record", ["s"])
        for i in range(9):
            await writing.add(Annotation(str(i), "note", str(i), i, i))
            if i == 1:
                await behind.refresh()
        await behind.refresh()
        await new.refresh()
        return [[a.text for a in c.index.of("s", {}, 0, 1e12)] for c in (writing, behind, new)]

    with Redis(tmp_path) as server:
        assert connected(server.url, work) == [["6", "7", "8", "record"]] * 3
