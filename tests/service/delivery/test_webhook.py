from standardwebhooks.webhooks import Webhook

from tests.rig.servers import until


def test_a_raised_alarm_is_sent_as_it_was_answered(hook, dropped):
    (raised,) = until(lambda: hook.events(dropped.name))
    assert (raised["type"], raised["data"]) == ("alarm.raised", dropped.alarm)


def test_a_recovery_is_sent_under_the_alarms_id(service, hook, dropped, random):
    service.send(dropped.name, random.normal(size=100))
    (resolved,) = until(lambda: hook.events(dropped.name)[1:])
    assert (resolved["type"], resolved["data"]["id"]) == ("alarm.resolved", dropped.alarm["id"])


def test_an_event_is_signed(hook, secret, dropped):
    until(lambda: hook.events(dropped.name))
    assert Webhook(secret).verify(hook.requests[-1].body, hook.requests[-1].headers)


def test_a_sinks_headers_are_sent_to_it_and_shown_nowhere(sinks, linear, random):
    sinks.service.calibrate("keyed", random.normal(size=200), **linear)
    sinks.service.send("keyed", [9.0] * 5)
    headers = until(lambda: sinks.keyed.requests)[0].headers
    assert (headers["x-key"], headers["webhook-id"] == "mine") == ("hidden-key", False)
    shown = [sinks.service.http.get(path).text for path in ("/v1/sinks", "/metrics")]
    assert "hidden-key" not in "".join([*shown, sinks.service.output])
