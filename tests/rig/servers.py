"""Real processes on loopback, for the tests and the benchmarks: Tocsin, Redis and a webhook receiver."""

import contextlib
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar
from urllib.parse import quote

import cramjam
import httpx
import numpy as np
import psutil
import redis

from service.intake.remote_write import MESSAGES
from service.store import embedded

T = TypeVar("T")
_handed_out: set[int] = set()
# For httpx, to plain HTTP on loopback. It would otherwise take 50 ms to load certificates for each client.
LOCAL: dict[str, Any] = {"trust_env": False, "verify": False}


def free_port() -> int:
    """A free port below those that the system hands to clients, so that none takes it meanwhile.

    Each of pytest's workers has ports of its own, for the same reason.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(10_000 + worker, 30_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)))
    while True:
        port = secrets.choice(ports)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def until(condition: Callable[[], T], seconds: float = 60) -> T:
    """The condition's first true value. A server that is not up yet counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(httpx.TransportError, redis.RedisError):
            if found := condition():
                return found
        if time.monotonic() > deadline:
            raise TimeoutError(f"Not true within {seconds} seconds: {condition}")
        time.sleep(0.05)


class Process:
    """A command that can be stopped or killed, and started again. Its output goes to a file."""

    def __init__(
        self, command: list[Any], directory: Path, env: dict[str, str] | None = None
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.command, self.directory = [str(word) for word in command], directory
        plain = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith("TOCSIN_") and not k.lower().endswith("_proxy")
        }
        self._env, self._log = plain | (env or {}), directory / f"output-{id(self)}.log"

    def ready(self) -> object:
        return True

    def start(self, wait: bool = True) -> Self:
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self.directory, env=self._env, stdout=log, stderr=log
            )
        if wait:
            until(lambda: self.process.poll() is not None or self.ready(), 180)
            if self.process.poll() is not None:
                raise RuntimeError(f"{self.command[0]} did not start: {self.output}")
        return self

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def children(self, word: str = "") -> list[psutil.Process]:
        found = []
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(self.process.pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    found += [child] if word in " ".join(child.cmdline()) else []
        return found

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        try:
            return self.process.wait(60)
        except subprocess.TimeoutExpired:
            self.kill()
            raise

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()


class Service(Process):
    def __init__(
        self, directory: Path, *flags: Any, config: str = "", env: dict[str, str] | None = None
    ) -> None:
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        command = [sys.executable, "-m", "service.cli", "serve", "--port", self.port, *flags]
        super().__init__([*command, "--config", f"{self.port}.toml"], directory, env)
        (directory / f"{self.port}.toml").write_text(config)
        token = (env or {}).get("TOCSIN_TOKEN")
        headers = {"authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, **LOCAL)

    def rewrite(self, config: str) -> Path:
        (file := self.directory / f"{self.port}.toml").write_text(config)
        return file

    def reload(self, config: str) -> Any:
        self.rewrite(config)
        return self.post("/-/reload")

    def ready(self) -> object:
        return self.http.get("/readyz").is_success

    def workers(self) -> list[psutil.Process]:
        return [child for child in self.children("spawn_main") if child.ppid() == self.process.pid]

    def fitting(self) -> list[psutil.Process]:
        """The processes in which fits run. They alone lead a process group and no session."""
        found = []
        for child in self.children():
            with contextlib.suppress(ProcessLookupError):
                found += (
                    [child] if os.getpgid(child.pid) == child.pid != os.getsid(child.pid) else []
                )
        return found

    @property
    def socket(self) -> str:
        """Where the embedded server listens."""
        return (self.directory / "tocsin-data" / "valkey.lock").read_text()

    def metric(self, series: str) -> float:
        return float(self.http.get("/metrics").text.partition(f"\n{series} ")[2].split()[0])

    def get(self, path: str, **query: Any) -> Any:
        return _checked(self.http.get(path, params=query))

    def post(self, path: str, body: Any = None, **more: Any) -> Any:
        return _checked(self.http.post(path, content=json.dumps(body, default=list), **more))

    def calibrate(self, stream: str, sample: Any, **fields: Any) -> Any:
        return self.post(f"{path_of(stream)}/calibration", {"sample": sample, **fields})

    def send(self, stream: str, values: Any, timestamps: Any = None, **more: Any) -> Any:
        return self.post(
            f"{path_of(stream)}/observations", {"values": values, "timestamps": timestamps}, **more
        )

    def write(self, *series: tuple[dict[str, str], Any, Any]) -> None:
        self.http.post("/api/v1/write", content=remote_write(series)).raise_for_status()

    def status(self, stream: str) -> Any:
        return self.get(path_of(stream))

    def pages(self, path: str, field: str, **query: Any) -> Iterator[Any]:
        cursor = ""
        while cursor is not None:
            page = self.get(path, **{"limit": 1000} | query, cursor=cursor)
            yield from page[field]
            cursor = page["next"]

    def alarms(self, stream: str) -> list[Any]:
        return list(self.pages(f"{path_of(stream)}/alarms", "alarms"))


def path_of(stream: str) -> str:
    return f"/v1/streams/{quote(stream, safe='')}"


def _checked(response: httpx.Response) -> Any:
    if not response.is_success:
        raise AssertionError(f"{response.status_code}: {response.text}")
    return response.json()


class Redis(Process):
    """The embedded binary by default, as a server of its own."""

    def __init__(self, directory: Path, *options: Any, binary: Any = None) -> None:
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        fixed = [
            "--bind",
            "127.0.0.1",
            "--port",
            self.port,
            "--save",
            "",
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
        ]
        super().__init__([binary or embedded.binary(), *fixed, *options], directory)
        self.client: Any = redis.Redis("127.0.0.1", self.port, retry=None, decode_responses=True)

    def ready(self) -> object:
        return self.client.ping()


class Received(NamedTuple):
    headers: dict[str, str]
    body: bytes
    status: int
    at: float


class Receiver:
    """A webhook receiver. `answer` gives the status, and any headers, for each body."""

    def __init__(self) -> None:
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/hook"
        self.requests: list[Received] = []
        self.answer: Callable[[Any], tuple[int, dict[str, str]]] = lambda _: (204, {})
        self._server: ThreadingHTTPServer | None = None

    def events(self, stream: str | None = None) -> list[Any]:
        """The bodies that were taken, in order."""
        taken = [
            json.loads(request.body) for request in list(self.requests) if request.status < 300
        ]
        return [event for event in taken if stream is None or event["data"]["stream"] == stream]

    def start(self) -> Self:
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["content-length"]))
                with contextlib.suppress(OSError, ValueError):  # the sender was killed
                    status, headers = receiver.answer(json.loads(body))
                    receiver.requests.append(
                        Received(dict(self.headers), body, status, time.time())
                    )
                    self.send_response(status)
                    for name, value in (headers | {"content-length": "0"}).items():
                        self.send_header(name, value)
                    self.end_headers()

            def log_message(self, *_: Any) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        if self._server is None:
            self._server = Server(("127.0.0.1", self.port), Handler)
            threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def stop(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    __enter__ = start

    def __exit__(self, *_: object) -> None:
        self.stop()


STALE = np.array([0x7FF0000000000002], np.uint64).view(float)[0]


def remote_write(series: Iterable[tuple[dict[str, str], Any, Any]]) -> bytes:
    """A remote-write body, from each series' labels, values and Unix seconds."""
    request = MESSAGES["WriteRequest"]()
    for labels, values, times in series:
        pairs = [MESSAGES["Label"](name=k, value=v) for k, v in sorted(labels.items())]
        bits = np.array(values, float).view(np.uint64).tolist()
        request.timeseries.add(
            labels=[pair.SerializeToString() for pair in pairs],
            samples=[
                {"bits": b, "timestamp": round(1000 * t)} for b, t in zip(bits, times, strict=True)
            ],
        )
    return bytes(cramjam.snappy.compress_raw(request.SerializeToString()))
