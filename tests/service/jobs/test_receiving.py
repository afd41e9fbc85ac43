"""What holds for labelled samples, whichever protocol brought them."""

import numpy as np
import pytest

from tests.rig import otlp
from tests.rig.servers import Service, until

T = 1_700_000_000
CONFIG = """
    replica_label = "replica"
    streams = [{ match = "no_*", ignore = true }]
    groups = [{ by = ["site"] }]
    limits = { remote_write_idle = "1s" }
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("receiving"), config=CONFIG) as running:
        yield running
    assert "Traceback" not in running.output


def by_lines(service, name, labels, times):
    head = ",".join([name, *map("=".join, labels.items())])
    lines = "\n".join(f"{head} v=1 {round(1000 * time)}" for time in times)
    service.http.post("/write?precision=ms", content=lines).raise_for_status()


def by_json(service, name, labels, times):
    records = [{"stream": f"{name}_v", "labels": labels, "value": 1, "timestamp": t} for t in times]
    assert not service.post("/v1/observations", records)["errors"]


def by_otlp(service, name, labels, times):
    points = [otlp.point(time, labels=labels, as_int=1) for time in times]
    body, headers = (
        otlp.body([otlp.metric(f"{name}_v", "gauge", points)]),
        {"content-type": otlp.PROTOBUF},
    )
    service.http.post("/v1/metrics", content=body, headers=headers).raise_for_status()


def by_remote_write(service, name, labels, times):
    service.write((labels | {"__name__": f"{name}_v"}, np.ones(len(times)), times))


SENDERS = [by_lines, by_json, by_otlp, by_remote_write]


@pytest.mark.parametrize("send", SENDERS)
def test_only_prometheus_has_repeats_and_replicas(service, name, send):
    send(service, name, {"replica": "a"}, [T + 60 * i for i in range(40)] + [T + 60 * 39 + 1])
    scraped = send is by_remote_write
    status = service.status(f"{name}_v" if scraped else f'{name}_v{{replica="a"}}')
    assert status["observations"] == 41 - scraped


@pytest.mark.parametrize("send", SENDERS)
def test_series_join_their_groups(service, name, send):
    for step in range(12):
        for member in "ab":
            send(service, member, {"site": name}, [T + 15 * step])
    group = service.get(f'/v1/groups/{{site="{name}"}}')
    assert (group["labels"], group["observations"] >= 10) == ({"site": name}, True)


def test_a_series_that_is_driven_by_events_does_not_go_when_idle(service, name):
    for send in SENDERS:
        send(service, name, {"by": send.__name__}, [T])

    def statuses():
        return [service.status(f'{name}_v{{by="{each.__name__}"}}')["status"] for each in SENDERS]

    until(lambda: statuses()[2:] == ["gone", "gone"])
    assert statuses()[:2] == ["learning", "learning"]


def test_json_records_with_labels_are_stored_once_or_listed(service, name):
    records = [
        {"stream": name, "value": 1},
        {"stream": name, "labels": {"a": "1"}, "value": 1},
        {"stream": name, "labels": {"a": "1"}, "value": None},
        {"stream": name, "labels": {"a": "2"}, "value": 1, "out_of": 9},
        {"stream": name, "labels": {"a": 3}, "value": 1},
        {"stream": "no_x", "labels": {"a": "1"}, "value": 1},
        {"stream": name, "labels": {"site": "s"}, "value": 1, "out_of": 9},
    ]
    first, again = (
        service.post("/v1/observations", records, headers={"idempotency-key": name}) for _ in "12"
    )
    assert first == again
    assert (first["accepted"], first["skipped"]["missing"]) == (3, 1)
    assert [error["status"] for error in first["errors"]] == [422, 404, 422]
    status = service.status(f'{name}{{a="1"}}')
    assert (status["observations"], status["labels"]) == (1, {"a": "1"})
