import json
import time
from datetime import UTC, datetime

import httpx
import pytest

from calibration.online.state import alarms
from calibration.online.state.profile import Options, Profile
from service import views
from service.config import Sink
from service.delivery import alertmanager
from tests.rig.servers import LOCAL, Process, Receiver, free_port, until


@pytest.mark.parametrize(
    ("sent", "end"), [(1001, "00:16:40Z"), (900, "00:16:40Z"), (2000, "00:34:20Z")]
)
def test_alertmanager_is_told_the_real_end_unless_that_comes_from_a_backlog(sent, end):
    profile, raised = alarms.silenced(
        Profile("s", "0", options=Options(silence=5.0)), 0, 0.0, 990.0
    )
    _, (resolved,) = alarms.silence_ended(profile, "recovered", 0, 1000.0, 1000.0)
    sink = Sink(type="alertmanager", url="http://127.0.0.1:1")
    request = alertmanager.request_for(
        sink, [views.linked(e.alarm, "") for e in (raised, resolved)], sent
    )
    assert [alert.get("endsAt") for alert in json.loads(request.body)] == [
        None,
        f"1970-01-01T{end}",
    ]


@pytest.fixture(scope="module")
def on_call():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def tell(tmp_path_factory, program, on_call):
    """Sends an alarm to Debian's Alertmanager, by a clock that is some seconds ahead of its own."""
    directory, address = tmp_path_factory.mktemp("alertmanager"), f"127.0.0.1:{free_port()}"
    route = {"group_by": ["stream"], "group_wait": "1s", "group_interval": "1s"}
    settings = {
        "route": route | {"receiver": "on-call"},
        "receivers": [{"name": "on-call", "webhook_configs": [{"url": on_call.url}]}],
    }
    (directory / "alertmanager.yml").write_text(json.dumps(settings))
    command = [
        program("prometheus-alertmanager"),
        "--config.file=alertmanager.yml",
        "--storage.path=alerts",
        f"--web.listen-address={address}",
        "--cluster.listen-address=",
    ]
    sink = Sink(type="alertmanager", url=f"http://{address}")

    def send(alarm, ahead=0, kind="alarm.raised"):
        request = alertmanager.request(sink, [{"type": kind, "data": alarm}], time.time() + ahead)
        http.post(request.url, json=json.loads(request.body)).raise_for_status()

    with Process(command, directory), httpx.Client(**LOCAL) as http:
        until(lambda: http.get(f"{sink.url}/-/ready").is_success)
        yield send


@pytest.fixture
def alarm(service, calibrated):
    (raised,) = service.send(calibrated, [9.0] * 5)["alarms"]
    return raised


def from_now(seconds):
    return datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()


def ended(alarm, moment):
    return alarm | {"resolution": {"reason": "recovered", "resolved_at": moment}}


def notified(on_call, alarm, status):
    return any(
        alert["status"] == status and alert["annotations"]["id"] == alarm["id"]
        for notification in on_call.events()
        for alert in notification["alerts"]
    )


def test_a_clock_slightly_ahead_does_not_delay_a_resolve(tell, on_call, alarm):
    ahead = 2
    tell(alarm, ahead)
    until(lambda: notified(on_call, alarm, "firing"))
    tell(ended(alarm, from_now(ahead)), ahead)
    assert until(lambda: notified(on_call, alarm, "resolved"), 20)


def test_an_incident_wholly_within_an_outage_still_notifies(tell, on_call, alarm):
    # Alertmanager flushes a new group at once for an old alert, which would race with its end. A group
    # that has already notified waits for its next turn, by when the end has surely come.
    earlier = alarm | {"id": "earlier", "target": "silence"}
    tell(earlier)
    until(lambda: notified(on_call, earlier, "firing"))
    missed = alarm | {"raised_at": from_now(-600)}
    tell(missed)
    tell(ended(missed, from_now(-300)))
    assert until(lambda: notified(on_call, missed, "firing"), 20)
