"""Lose nothing, count nothing twice.

Retrying clients send the same observations to an undisturbed service and to one whose workers, main
process and embedded server are killed, while its webhook receiver goes down and up. Half of the
streams and groups calibrate themselves. A refit takes effect where its stream has got to, so their
clients wait for each, or no two runs would be alike.

The disturbed service also polls two queries, of a stream and of a group. Those follow the clock, so
they are compared with what their source held.
"""

import contextlib
import itertools
import json
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from tests.rig.gateway import Form, Gateway
from tests.rig.servers import LOCAL, Receiver, Service, until

STREAMS, BATCH = 8, 125
# Senders are numbered. Each group's comes after those of the streams.
GROUPS, MEMBERS = (8, 9), "abc"
SENDERS = range(STREAMS + len(GROUPS))
ADAPTING = (0, 1, 2, 3, 8)
FAULTS = ("a worker", "the embedded server", "the main process", "every process")
_RUN_FIELDS = ("id", "url", "raised_at", "resolved_at")


def paths_of(number: int) -> list[str]:
    path = f"/v1/{'groups' if number in GROUPS else 'streams'}/s{number}"
    return [path, f"{path}-twin"][: 2 if number % 4 == 2 else 1]


def _drawn(random: np.random.Generator, number: int, count: int, shift: float = 0.0) -> Any:
    """A stream's values, or a group's columns."""
    if number in GROUPS:
        return {member: random.normal(shift, size=count).tolist() for member in MEMBERS}
    return random.normal(shift, size=count).tolist()


class Senders:
    """Clients that each send their batches in order, and repeat each until it is answered.

    Some rely on timestamps and some on Idempotency-Key, singly or in bulk. They may run only as
    far as `allowed`, which spreads the load over all the faults.
    """

    def __init__(self, service: Service, batches: int) -> None:
        self.service, self.batches, self.allowed = service, batches, batches
        self.sent, self.retries = [0] * len(SENDERS), 0
        self.stopped = threading.Event()

    def send(self, number: int) -> None:
        random, name = np.random.default_rng(number), f"s{number}"
        with httpx.Client(base_url=self.service.url, timeout=20, **LOCAL) as client:
            for batch in range(self.batches):
                while batch >= self.allowed and not self.stopped.wait(0.05):
                    pass
                values = _drawn(random, number, BATCH, 2.5 * (batch % 12 == 5))
                times = [1.7e9 + batch * BATCH + i for i in range(BATCH)]
                path, key = (
                    f"{paths_of(number)[0]}/observations",
                    {"idempotency-key": f"{name}-{batch}"},
                )
                body: Any = {"values": values, "timestamps": times}
                if number % 4 == 1:
                    body = {"values": values}
                elif number % 4 == 2:
                    path, body = (
                        "/v1/observations",
                        [
                            {"stream": name + part, "value": v}
                            for v, part in zip(values, itertools.cycle(("", "-twin")))
                        ],
                    )
                self._until_answered(client, path, json.dumps(body), key if number % 4 else {})
                for each in paths_of(number) * (number in ADAPTING):
                    until(partial(self._fitted, client, each), 300)
                self.sent[number] = batch + 1

    def _fitted(self, client: httpx.Client, path: str) -> bool:
        status = client.get(path).json()
        due = status.get("next_fit_at_index", 0) <= status.get("observations", 0)
        return self.stopped.is_set() or not due

    def _until_answered(
        self, client: httpx.Client, path: str, body: str, headers: dict[str, str]
    ) -> None:
        while not self.stopped.is_set():
            with contextlib.suppress(httpx.TransportError):
                response = client.post(path, content=body, headers=headers)
                if response.status_code != 503:
                    response.raise_for_status()
                    return
            self.retries += 1
            time.sleep(0.05)


class Source:
    """Answers the queries as a Prometheus would that held a sample a second, from `first` to `last`."""

    STREAM, GROUP = "/v1/streams/load", '/v1/groups/pods{job="a"}'

    def __init__(self) -> None:
        self.first, self.last = int(time.time()) - 700, float("inf")

    def config(self, url: str) -> str:
        usual = 'step = "1s", since = "1h"'
        return f"""
            prometheus = "{url}"
            queries = [
                {{ name = "load", expr = "load", {usual} }},
                {{ name = "pods", expr = "pods", across = "pod", {usual} }},
            ]
        """

    def answer(self, form: Form) -> tuple[int, str]:
        start, end = max(float(form["start"]), self.first), min(float(form["end"]), self.last)
        series = [{"job": "a", "pod": pod} for pod in MEMBERS] if form["query"] == "pods" else [{}]
        result = [
            {"metric": labels, "values": values}
            for i, labels in enumerate(series)
            if (values := [[t, self._value(i, t)] for t in range(int(start), int(end) + 1)])
        ]
        data = {"resultType": "matrix", "result": result}
        return 200, json.dumps({"status": "success", "data": data})

    def _value(self, series: int, second: int) -> str:
        """The first series has an incident soon after the start, and every five minutes."""
        age = second - self.first
        incident = series == 0 and age >= 700 and 15 <= (age - 700) % 300 < 20
        return str(np.random.default_rng([series, age]).normal(100 + 30 * incident))

    def finish(self, service: Service) -> dict[str, int]:
        """End the series, and give their steps beside the observations that were made of them."""
        self.last = last = int(time.time()) + 1

        def caught_up() -> bool:
            steps = [each["last_step"] for each in service.get("/v1/queries")["queries"]]
            return all(each and datetime.fromisoformat(each).timestamp() > last for each in steps)

        until(caught_up, 180)
        stored = [service.get(path)["observations"] for path in (self.STREAM, self.GROUP)]
        steps = last - self.first + 1
        return {
            "query steps": 2 * steps,
            "query steps miscounted": sum(abs(n - steps) for n in stored),
        }


def _strike(service: Service, fault: str) -> None:
    victims = {
        "a worker": service.workers()[:1],
        "the embedded server": service.children("valkey-server")[:1],
    }
    doomed = victims.get(fault, service.children() if fault == "every process" else [])
    assert doomed or fault == "the main process", f"there was no process to kill as {fault}"
    if fault not in victims:
        service.kill()
    for process in doomed:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    if fault not in victims:
        service.start()


def _by_the_clock(field: str) -> bool:
    """Whether, with no timestamps, it depends on when values arrived. An alarm quotes only recent notes."""
    return "time" in field or field == "annotations"


def _outcome(service: Service) -> dict[str, Any]:
    """Every stream's state and alarms, less what tells one run from another."""

    def plain(value: Any, timed: bool) -> Any:
        if isinstance(value, dict):
            return {
                k: plain(v, timed)
                for k, v in value.items()
                if k not in _RUN_FIELDS and (timed or not _by_the_clock(k))
            }
        return [plain(each, timed) for each in value] if isinstance(value, list) else value

    found = {}
    for number in SENDERS:
        for path in paths_of(number):
            status, saved = service.get(path), service.get(f"{path}/export")
            parts = ("progress", "statistics", "alarms", "trackers", "memory", "pool", "rows")
            kept = [status["observations"], status["version"], *(saved[part] for part in parts)]
            found[path] = plain(kept, timed=number % 4 in (0, 3))
    return found


def _calibrate(service: Service, random: np.random.Generator) -> None:
    for number in (each for each in SENDERS if each not in ADAPTING):
        fields = {
            "rule": ("cusum", "sr", "shiryaev")[number % 3],
            "dictionary": {"kind": "poly", "order": 2},
            "after_alarm": "restart" if number == 7 else "incident",
        }
        for path in paths_of(number):
            sample = {"sample": _drawn(random, number, 1000)}
            service.post(f"{path}/calibration", sample | ({} if number in GROUPS else fields))


def _alarms(service: Service) -> list[Any]:
    return [
        alarm
        for kind in ("streams", "groups")
        for status in service.pages(f"/v1/{kind}", kind)
        for alarm in service.pages(f"/v1/{kind}/{status['stream']}/alarms", "alarms")
    ]


def _deliveries(service: Service, receiver: Receiver) -> dict[str, Any]:
    """The events that arrived, against those owed. A query's stream may still be having its last fit."""
    alarms, latest = None, _alarms(service)
    while alarms != latest:
        until(lambda: not service.get("/v1/sinks")["sinks"][0]["waiting"], 180)
        got = [(event["data"]["id"], event["type"]) for event in receiver.events()]
        alarms, latest = latest, _alarms(service)
    owed = [
        (a["id"], kind)
        for a in latest
        for kind in ("alarm.raised", "alarm.resolved")[: 1 + bool(a["resolution"])]
    ]
    by_stream = sorted(dict.fromkeys(got), key=lambda event: event[0].partition("-")[0])
    return {
        "events owed": len(owed),
        "events missing": len(set(owed) - set(got)),
        "events repeated": len(got) - len(set(got)),
        "in order": by_stream == sorted(owed, key=lambda event: event[0].partition("-")[0]),
    }


def _run(directory: Path, batches: int, kills: int) -> tuple[dict[str, Any], dict[str, Any]]:
    random, struck, source = np.random.default_rng(0), Counter[str](), Source()
    with contextlib.ExitStack() as stack:
        receiver, gateway = stack.enter_context(Receiver()), stack.enter_context(Gateway())
        gateway.trouble = source.answer
        flags = "--workers", 2 if kills else 1, "--webhook", receiver.url
        config = source.config(gateway.url) if kills else ""
        service = stack.enter_context(Service(directory, *flags, config=config))
        _calibrate(service, random)
        senders = Senders(service, batches)
        senders.allowed = 0 if kills else batches
        with ThreadPoolExecutor(len(SENDERS)) as pool:
            work = [pool.submit(senders.send, number) for number in SENDERS]
            try:
                for kill, fault in zip(range(kills), itertools.cycle(FAULTS)):
                    until(lambda: service.ready() and len(service.workers()) == 2, 120)
                    receiver.stop() if kill % 3 == 0 else receiver.start()
                    start, senders.allowed = senders.allowed, batches * (kill + 1) // kills
                    moment = start + random.uniform(0.05, 0.5) * (senders.allowed - start)
                    while np.mean(senders.sent) < moment and not any(each.done() for each in work):
                        time.sleep(0.005)
                    _strike(service, fault)
                    struck[fault] += 1
                for each in work:
                    each.result(timeout=1800)
            finally:
                senders.stopped.set()
        receiver.start()
        until(service.ready, 180)
        figures = {"kills": dict(struck), "client retries": senders.retries}
        figures |= source.finish(service) if kills else {}
        figures |= _deliveries(service, receiver)
        return _outcome(service), figures


def compare(directory: Path, observations: int, kills: int) -> dict[str, Any]:
    """The streams share the `observations`, and each group is sent as many rows as one of them."""
    batches = -(-observations // (STREAMS * BATCH))
    calm, _ = _run(directory / "calm", batches, 0)
    disturbed, figures = _run(directory / "disturbed", batches, kills)
    stored = sum(stream[0] for stream in disturbed.values())
    return {
        "sent": batches * len(SENDERS) * BATCH,
        "stored": stored,
        "same as undisturbed": calm == disturbed,
        "streams that differ": [path for path in calm if calm[path] != disturbed[path]],
        **figures,
    }
