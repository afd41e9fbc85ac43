"""An incident starts as a warning, grows and ends, as each kind of sink hears it."""

import contextlib
import json
from types import SimpleNamespace

import numpy as np
import pytest

from service.config import Sink
from service.delivery import alertmanager
from tests.rig import vendors
from tests.rig.connections import remind
from tests.rig.servers import Receiver, Service, path_of, until

SINKS = {
    "all": "",
    "urgent": 'severity = "critical"',
    "others": 'labels = { team = "ops|db" }',
    "manager": 'type = "alertmanager"',
    "slack": 'type = "slack"',
    "teams": 'type = "teams"',
    "pager": 'type = "pagerduty"\nkey_env = "KEY"\nseverity = "critical"\nlabels = { team = "pay" }',
}
STREAM = 'load{severity="own",team="pay"}'
NOTE = "deploy <!here> [a](b)"


@pytest.fixture(scope="module")
def heard(tmp_path_factory, linear):
    with contextlib.ExitStack() as stack:
        got = {name: stack.enter_context(Receiver()) for name in SINKS}
        got["pager"].answer, got["teams"].answer = vendors.pagerduty, vendors.teams()
        config = "".join(
            f'[[sinks]]\nname = "{name}"\nurl = "{got[name].url}"\nstreams = "load*"\n{more}\n'
            for name, more in SINKS.items()
        )
        directory = tmp_path_factory.mktemp("severity")
        service = stack.enter_context(Service(directory, config=config, env={"KEY": vendors.KEY}))
        service.write(({"__name__": "load", "team": "pay", "severity": "own"}, [0], [1]))
        sample = np.random.default_rng(0).normal(size=200)
        service.calibrate(STREAM, sample, critical={"change": 20}, **linear)
        service.post("/v1/annotations", {"text": NOTE, "selector": '{team="pay"}'})
        for values in ([9.0] * 5, [30.0, 25.0]):
            service.send(STREAM, values)
        service.post(f"{path_of(STREAM)}/reset")
        until(lambda: not any(each["waiting"] for each in service.get("/v1/sinks")["sinks"]))
        yield SimpleNamespace(service=service, sample=sample, **got)
    assert vendors.KEY not in service.output


def test_a_webhook_hears_of_the_escalation(heard):
    types = [event["type"] for event in heard.all.events()]
    assert types == ["alarm.raised", "alarm.escalated", "alarm.resolved"]


def test_a_sink_of_critical_alarms_gets_the_escalation_as_raised(heard):
    _, escalated, resolved = heard.all.events()
    assert heard.urgent.events() == [escalated | {"type": "alarm.raised"}, resolved]


def test_a_sink_gets_only_its_labels(heard):
    assert heard.others.requests == []


def test_pagerduty_is_triggered_once_and_resolved(heard):
    trigger, resolve = heard.pager.events()
    assert (trigger["payload"]["severity"], resolve["event_action"]) == ("critical", "resolve")
    assert trigger["dedup_key"] == resolve["dedup_key"]
    assert NOTE in trigger["payload"]["custom_details"]["annotations"][-1]


def test_a_chat_says_that_it_has_become_critical_and_quotes_the_note(heard):
    for chat, note in ((heard.slack, "deploy &lt;!here&gt;"), (heard.teams, NOTE)):
        raised, escalated, resolved = map(vendors.text_of, chat.events())
        assert raised.startswith("Alarm: ")
        assert note in raised
        assert "has become critical" in escalated
        assert resolved.startswith("Resolved: ")


def states(requests):
    return [[(a["labels"].get("severity"), "endsAt" in a) for a in alerts] for alerts in requests]


def test_the_warning_alert_ends_as_the_critical_one_fires(heard):
    (escalation,) = (alerts for alerts in heard.manager.events() if len(alerts) == 2)
    assert states([escalation]) == [[("warning", True), ("critical", False)]]
    (last,) = heard.manager.events()[-1]
    assert states([[last]]) == [[("critical", True)]]
    assert (last["annotations"]["latest"], last["annotations"]["peak"]) == ("25", "30")
    assert last["labels"]["exported_severity"] == "own"
    assert NOTE in last["annotations"]["annotations"]


def test_an_alert_of_a_stream_with_no_critical_keeps_its_labels(heard):
    alarm = {k: v for k, v in heard.all.events()[0]["data"].items() if k != "critical_at"}
    sink = Sink(type="alertmanager", url=heard.manager.url)
    (alert,) = json.loads(alertmanager.request_for(sink, [alarm], 0).body)
    own = {"alertname": "TocsinAlarm", "stream": STREAM, "target": alarm["target"]}
    assert alert["labels"] == own | {"metric": "load", "team": "pay", "severity": "own"}


def test_reminders_follow_the_severity_and_the_latest_value(heard, linear):
    service = heard.service
    service.calibrate("s", heard.sample, critical={"change": 20}, **linear)
    service.send("s", [9.0] * 5 + [12.0, 11.0])

    def reminded(severity, meanwhile=()):
        coming = iter(meanwhile)

        def answer(_):
            for value in coming:
                service.send("s", [value])
            return 200, {}

        with Receiver() as receiver:
            receiver.answer = answer
            sink = Sink(type="alertmanager", url=receiver.url, severity=severity)
            remind(f"unix://{service.socket}", sink)
        return receiver.events()

    assert reminded("critical") == []
    crossed = reminded("warning", [30.0])
    assert states(crossed) == [[("warning", False)], [("warning", True), ("critical", False)]]
    assert [crossed[0][0]["annotations"][name] for name in ("latest", "peak")] == ["11", "12"]
    assert states(reminded("critical")) == [[("critical", False)]]
