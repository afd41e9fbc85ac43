"""From an edit of the file, under load, to a page by way of Debian's Alertmanager."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from tests.rig.servers import LOCAL, Process, Receiver, Service, free_port, until

STREAMS = [f"load.{i}" for i in range(40)]


def file(chat, alertmanager, audit, edited):
    paging = f"""
        [[sinks]]
        name = "pager"
        type = "alertmanager"
        url = "{alertmanager}"
        labels = {{ team = "pay" }}
        severity = "critical"
    """
    return f"""
        {paging * edited}
        [[sinks]]
        name = "chat"
        type = "slack"
        url = "{chat}"
        labels = {{ team = "pay" }}

        [[sinks]]
        name = "audit"
        url = "{audit}?edited={edited}"
        streams = "load.*"

        [[streams]]
        match = "load.*"
        warmup = 100000
        bounds = {{ high = 5 }}
        {'expire = "9d"' * edited}

        [[streams]]
        warmup = 200
        {"critical = { change = 30 }" * edited}
    """


def alertmanager(directory, program, address, pay):
    route = {"group_by": ["stream"], "group_wait": "0s", "group_interval": "1s"}
    paged = {"matchers": ['team="pay"', 'severity="critical"'], "receiver": "pay"}
    settings = {
        "route": route | {"receiver": "nobody", "routes": [paged]},
        "receivers": [{"name": "nobody"}, {"name": "pay", "webhook_configs": [{"url": pay}]}],
    }
    flags = [
        "--config.file=alertmanager.yml",
        "--storage.path=alerts",
        f"--web.listen-address={address}",
        "--cluster.listen-address=",
    ]
    (directory / "alertmanager.yml").write_text(json.dumps(settings))
    return Process([program("prometheus-alertmanager"), *flags], directory)


def test_an_edit_under_load_loses_nothing_and_makes_a_growing_incident_page(
    tmp_path, program, random
):
    address, stop, rounds, clock = f"127.0.0.1:{free_port()}", threading.Event(), [], [1.7e9]

    def load():
        """Each round takes one stream out of its bounds, which raises an alarm unless one is open."""
        while not stop.wait(0.05):
            high = STREAMS[len(rounds) % len(STREAMS)]
            records = [{"stream": name, "value": 9 * (name == high)} for name in STREAMS]
            rounds.append(service.post("/v1/observations", records))

    def send(level, count):
        times = [clock[0] + 60 * i for i in range(count)]
        clock[0] += 60 * count
        service.write(
            ({"__name__": "latency", "team": "pay"}, random.normal(level, 1, count), times)
        )
        return service.status('latency{team="pay"}')

    def pages():
        return [each["status"] for each in pay.events()]

    with (
        Receiver() as chat,
        Receiver() as audit,
        Receiver() as pay,
        alertmanager(tmp_path, program, address, pay.url),
        Service(
            tmp_path / "service", "--workers", 2, config=file(chat.url, "", audit.url, False)
        ) as service,
        ThreadPoolExecutor() as pool,
    ):
        until(lambda: httpx.get(f"http://{address}/-/ready", **LOCAL).is_success)
        send(100, 200)
        until(lambda: service.status('latency{team="pay"}')["version"], 120)
        loading = pool.submit(load)
        try:
            until(lambda: len(rounds) > 5)
            answer = service.reload(file(chat.url, f"http://{address}", audit.url, True))
            so_far = len(rounds)
            until(lambda: len(rounds) > so_far + 5)
        finally:
            stop.set()
        loading.result()
        assert answer["streams"]["changed"] == len(STREAMS) + 1
        assert {service.status(name)["observations"] for name in STREAMS} == {len(rounds)}
        alarms = [alarm for name in STREAMS for alarm in service.alarms(name)]
        assert len(alarms) >= min(len(rounds), len(STREAMS))
        due = {("alarm.raised", alarm["id"]) for alarm in alarms}
        due |= {("alarm.resolved", alarm["id"]) for alarm in alarms if alarm["resolution"]}
        until(lambda: {(event["type"], event["data"]["id"]) for event in audit.events()} == due)

        assert send(110, 5)["alarm"]["severity"] == "warning"
        until(chat.events)
        assert httpx.get(f"http://{address}/api/v2/alerts", **LOCAL).json() == []
        assert send(200, 10)["alarm"]["severity"] == "critical"
        until(lambda: pages() == ["firing"])
        assert send(100, 150)["status"] == "ok"
        until(lambda: pages() == ["firing", "resolved"], 120)
        until(lambda: "resolved" in json.dumps(chat.events()[-1]).lower())
    assert "Traceback" not in service.output
