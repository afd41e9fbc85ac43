"""A gateway before a Prometheus, which can have troubles."""

import contextlib
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qsl

import httpx

from tests.rig.servers import LOCAL

Form = dict[str, str]


class Gateway:
    """`trouble` may give a status and a body in place of the server's, given a request's form."""

    def __init__(self, behind: str = "") -> None:
        self.trouble: Callable[[Form], tuple[int, str] | None] = lambda _: None
        self.requests: list[tuple[Form, Any]] = []
        gateway, http = self, httpx.Client(base_url=behind, timeout=60, **LOCAL)

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                form = dict(
                    parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode())
                )
                gateway.requests.append((form, self.headers))
                if not (answer := gateway.trouble(form)):
                    real = http.post(self.path, data=form)
                    answer = real.status_code, real.text
                with contextlib.suppress(OSError):  # the client gave up
                    self.send_response(answer[0])
                    self.end_headers()
                    self.wfile.write(answer[1].encode())

            def log_message(self, *_: Any) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server, self._http = Server(("127.0.0.1", 0), Handler), http
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._http.close()
