"""Load for the speed benchmarks: streams to send to, requests to send, and wrk to send them."""

import asyncio
import contextlib
import json
import shutil
import struct
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import cramjam
import numpy as np

from benchmarks import mature
from benchmarks.mature import Clock
from calibration.online.state.stream import Step
from service.intake.remote_write import MESSAGES
from service.observations import Floats
from service.store.commits import Policy
from service.store.connection import Connection
from service.store.waiting import Job
from service.store.writer import Writer
from tests.rig.servers import Service, path_of

ROUNDS, SECONDS = 5, 3
CONNECTIONS = 32
_random = np.random.default_rng(0)


def noise(count: int) -> Floats:
    """Independent values, with three decimals."""
    return _random.normal(120, 8, count).round(3)


def plant(url: str, streams: Sequence[str], make: Callable[[str], Step] = mature.stream) -> None:
    """Store streams directly in this Redis, which spares fitting each one."""

    async def store() -> None:
        connection = Connection(url)
        writer = Writer(connection, Policy(lambda _: (), 1, 1), 0)
        for start in range(0, len(streams), 1000):
            jobs = [
                Job(name, lambda *_, name=name: make(name))
                for name in streams[start : start + 1000]
            ]
            for answer in await writer.many(jobs):
                if isinstance(answer, Exception):
                    raise answer
        await connection.close()

    make(streams[0])  # the first is slow, and in the loop it would time a connection out
    asyncio.run(store())


def _post(path: str, body: bytes, kind: str = "application/json") -> bytes:
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: {kind}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def singles(streams: Sequence[str], clock: Clock, sweeps: int) -> Iterator[bytes]:
    """A request with one value for each stream, so many times over."""
    paths = [f"{path_of(name)}/observations" for name in streams]
    for moment in clock.take(sweeps).tolist():
        for path, value in zip(
            paths, mature.values(np.full(len(paths), moment)).tolist(), strict=True
        ):
            yield _post(path, b'{"value": %r, "timestamp": %d}' % (value, moment))


def batches(streams: Sequence[str], clock: Clock, sweeps: int) -> Iterator[bytes]:
    """The same, with 1,000 values in each request."""
    for times in clock.take(1000 * sweeps).reshape(sweeps, -1):
        body = json.dumps(
            {"values": mature.values(times).tolist(), "timestamps": times.astype(int).tolist()}
        )
        yield from (_post(f"{path_of(name)}/observations", body.encode()) for name in streams)


def fleet_json(streams: Sequence[str], times: Floats) -> Iterator[bytes]:
    """For each time, a request with one value for each stream."""
    records = (f'{{"stream": {json.dumps(name)}, "value": %r, "timestamp": T}}' for name in streams)
    template = f"[{', '.join(records)}]"
    for moment in times.tolist():
        values = mature.values(np.full(len(streams), moment)).tolist()
        yield _post(
            "/v1/observations", (template.replace("T", f"{moment:.0f}") % tuple(values)).encode()
        )


def fleet_remote_write(streams: Sequence[str], times: Floats) -> Iterator[bytes]:
    """The same, as Prometheus would send it."""
    mark, request = b"\xff" * 8, MESSAGES["WriteRequest"]()
    first = MESSAGES["Sample"](timestamp=10**12).SerializeToString()
    for name in streams:
        _, instance, _, job, _ = name.split('"')
        labels = {"__name__": "latency", "instance": instance, "job": job}
        request.timeseries.add(
            labels=[
                MESSAGES["Label"](name=k, value=v).SerializeToString() for k, v in labels.items()
            ],
            samples=[{"bits": struct.unpack("<Q", mark)[0], "timestamp": 10**12}],
        )
    # Filling in the values and the time is far quicker than encoding each request.
    encoded = np.frombuffer(bytearray(request.SerializeToString()), np.uint8)
    places = np.flatnonzero(encoded == 0xFF).reshape(len(streams), -1)[:, -8:]
    for moment in times.tolist():
        stamp = MESSAGES["Sample"](timestamp=int(1000 * moment)).SerializeToString()
        body = encoded.copy()
        body[places] = mature.values(np.full(len(streams), moment)).view(np.uint8).reshape(-1, 8)
        body[places[:, -1:] + 1 + np.arange(len(first))] = np.frombuffer(stamp, np.uint8)
        packed = bytes(cramjam.snappy.compress_raw(body.tobytes()))
        yield _post("/api/v1/write", packed, "application/x-protobuf")


class Outcome(NamedTuple):
    """What wrk saw. The latency is in milliseconds."""

    requests: int
    seconds: float
    errors: int
    p99: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


def wrk(
    url: str, threads: Iterable[Iterable[bytes]], connections: int, seconds: int, rate: float = 0
) -> Outcome:
    """Send each thread's requests in turn, at `rate` in all or as fast as they are answered."""
    program = shutil.which("wrk") or sys.exit(
        "This benchmark needs wrk. Install it, and try again."
    )
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for number, requests in enumerate(threads):
            files.append(Path(folder, str(number)))
            with files[-1].open("wb") as file:
                file.writelines(b"%d\n%b" % (len(request), request) for request in requests)
        options = [f"-t{len(files)}", f"-c{connections}", f"-d{seconds}s", "--timeout", "60s"]
        script = [
            "-s",
            Path(__file__).with_suffix(".lua"),
            url,
            "--",
            *files,
            str(rate / len(files)),
        ]
        output = subprocess.check_output([program, *options, *script], text=True)
    outcome = Outcome(*json.loads(output.splitlines()[-1]))
    if outcome.errors or not outcome.requests:
        raise RuntimeError(f"Requests failed, so there is no figure:\n{output}")
    if outcome.rate < 0.9 * rate:
        print(
            f"Only {outcome.rate:,.0f} of {rate:,.0f} requests a second were sent.", file=sys.stderr
        )
    return outcome


def observations_a_second(service: Service, size: int, run: Callable[[], Outcome]) -> float:
    """The rate of a run with `size` values a request, checked against what the service stored."""
    before = service.metric("tocsin_accepted_values_total")
    outcome = run()
    stored = service.metric("tocsin_accepted_values_total") - before
    if stored < outcome.requests * size:
        raise RuntimeError(f"Only {stored:,.0f} of {outcome.requests * size:,} values were stored.")
    return outcome.rate * size


def in_turn(*trials: Callable[[], float], rounds: int = 0) -> list[float]:
    """Each trial's median over several rounds, after one to warm up."""
    found = [[trial() for trial in trials] for _ in range(1 + (rounds or ROUNDS))][1:]
    return [median(each) for each in zip(*found, strict=True)]


def paused(service: Service, trial: Callable[[], float]) -> Callable[[], float]:
    """The trial with the service's fitting processes stopped, so that no backlog of refits slows it."""

    def run() -> float:
        with contextlib.ExitStack() as stack:
            for process in service.fitting():
                process.suspend()
                stack.callback(process.resume)
            return trial()

    return run


@contextlib.contextmanager
def meanwhile(*tasks: Callable[[], Any]) -> Iterator[list[int]]:
    """Repeat each task on a thread of its own. Gives how many times each has been done."""
    stop, done = threading.Event(), [0] * len(tasks)

    def repeat(number: int) -> None:
        while not stop.is_set():
            tasks[number]()
            done[number] += 1

    with ThreadPoolExecutor(max(len(tasks), 1)) as pool:
        work = [pool.submit(repeat, number) for number in range(len(tasks))]
        try:
            yield done
        finally:
            stop.set()
    for each in work:
        each.result()
