"""Many streams' events in few messages, with none lost."""

import json
import re
import threading

import numpy as np
import pytest

from calibration.online.state import alarms
from calibration.online.state.profile import Options, Profile
from service import views
from service.config import Sink
from service.delivery import pagerduty, slack, teams
from tests.rig import vendors
from tests.rig.servers import Receiver, Service, path_of, until


@pytest.fixture(scope="module")
def chats(tmp_path_factory, linear):
    with Receiver() as first, Receiver() as second:
        config = f"""sinks = [
            {{ name = "slack", type = "slack", url = "{first.url}", streams = "storm*" }},
            {{ name = "teams", type = "teams", url = "{second.url}" }},
        ]"""
        with Service(tmp_path_factory.mktemp("chat"), config=config) as service:
            service.calibrate("model", np.random.default_rng(0).normal(size=200), **linear)
            yield service, first, second


def alarm_together(service, names):
    """One value each. That of the stream in the middle is the furthest out."""
    export = service.get("/v1/streams/model/export")
    for name in names:
        service.post(f"{path_of(name)}/import", export)
    middle = len(names) // 2
    records = [
        {"stream": name, "value": value}
        for i, name in enumerate(names)
        for value in [2.0 + 0.5 * (i == middle)] * 12
    ]
    raised = service.post("/v1/observations", records)["alarms"]
    assert len(raised) == len(names)
    return raised


def drained(service):
    until(lambda: not any(each["waiting"] for each in service.get("/v1/sinks")["sinks"]))


def named(chat, prefix):
    texts = [re.sub(r"<http.*?>", "", vendors.text_of(each)) for each in chat.events()]
    lines = (line for text in texts for line in text.splitlines() if "Calibrat" not in line)
    return [name for line in lines for name in re.findall(rf"{prefix}\.\d+", line)]


def test_200_alarms_come_in_a_few_messages_that_lead_with_the_rarest(chats):
    service, first, second = chats
    refusals = iter([(500, {}), (429, {"retry-after": "1"})])
    first.answer, second.answer = lambda _: next(refusals, (200, {})), vendors.teams()
    raised = alarm_together(service, [f"storm.{i}.{'x' * 200}" for i in range(200)])
    drained(service)
    rarity = {alarm["stream"].rpartition(".")[0]: alarm["rarity"] for alarm in raised}
    for chat in (first, second):
        heard = named(chat, "storm")
        assert sorted(heard) == sorted(rarity)
        assert rarity[heard[0]] == max(rarity.values()) > min(rarity.values())
        assert 2 <= len(chat.events()) <= 4
    assert {request.status for request in second.requests} == {202}


def test_only_the_event_that_a_chat_objects_to_fails(chats):
    service, _, chat = chats
    chat.answer = lambda body: (400 if "odd.3" in vendors.text_of(body) else 202, {})
    alarm_together(service, [f"odd.{i}" for i in range(6)])
    drained(service)
    assert sorted(named(chat, "odd")) == [f"odd.{i}" for i in (0, 1, 2, 4, 5)]
    (failed,) = service.get("/v1/sinks/teams/failed")["events"]
    assert failed["event"]["data"]["stream"] == "odd.3"


def test_a_crash_during_a_message_loses_none_of_its_events(chats):
    service, _, chat = chats
    arrived, killed = threading.Event(), threading.Event()

    def answer(_):
        if arrived.is_set():
            return 202, {}
        arrived.set()
        killed.wait(60)
        return 500, {}

    chat.answer = answer
    alarm_together(service, names := [f"crash.{i}" for i in range(20)])
    assert arrived.wait(60)
    service.kill()
    killed.set()
    service.start()
    drained(service)
    assert set(named(chat, "crash")) == set(names)


def silence(name):
    return alarms.silenced(Profile(name, "0", options=Options(silence=5.0)), 0, 0.0, 9.0)


def body(module, event, **more):
    sink = Sink(type="pagerduty", url="http://127.0.0.1:1", key=vendors.KEY)
    message = {"type": event.type, "data": views.linked(event.alarm | more, "http://127.0.0.1:1")}
    return json.loads(module.request(sink, [message], 0).body)


@pytest.mark.parametrize("module", [slack, teams])
def test_a_stream_that_has_gone_is_not_said_to_be_normal(module):
    _, (event,) = alarms.silence_ended(silence("s")[0], "gone", 0, 10.0, 10.0)
    assert vendors.text_of(body(module, event)).startswith("Resolved: s has gone away.")


def test_the_longest_alarm_is_within_each_vendors_limits():
    note = {"kind": "note", "text": "🔔" * 1000, "timestamp": "", "by": "🔔" * 200, "comment": None}
    more = {"annotations": [note | {"id": str(i)} for i in range(10)], "summary": "🔔" * 5000}
    _, event = silence("🔔" * 1024)
    assert vendors.teams()(body(teams, event, **more))[0] == 202
    assert vendors.pagerduty(body(pagerduty, event, **more))[0] == 202


@pytest.mark.parametrize("fields", [{"type": "pagerduty"}, {"key": vendors.KEY}])
def test_a_key_is_for_pagerduty_alone(fields):
    with pytest.raises(ValueError, match="key"):
        Sink(url="http://127.0.0.1:1", **fields)
