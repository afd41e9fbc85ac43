"""What stands between a user and the page: a keyboard, fingers, and a proxy."""

import contextlib
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import httpx

from tests.rig.servers import LOCAL


def tab_to(page: Any, words: str) -> None:
    named = "(e => e.ariaLabel ?? (e.children.length ? '' : e.textContent))(document.activeElement)"
    for _ in range(80):
        page.keyboard.press("Tab")
        if words in page.evaluate(named):
            return
    raise AssertionError(f"{words} cannot be reached by keyboard")


def touch(page: Any, y: float, *paths: tuple[float, float]) -> None:
    """Puts a finger down for each path, moves each from its first x to its second, and lifts all."""
    session = page.context.new_cdp_session(page)
    for step in range(9):
        points = [{"x": a + (b - a) * step / 8, "y": y, "id": i} for i, (a, b) in enumerate(paths)]
        kind = "touchMove" if step else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


@contextlib.contextmanager
def behind_a_proxy(url: str, prefix: str) -> Iterator[tuple[str, threading.Event]]:
    """The address under a path prefix, and an event. While that is clear, requests hang."""
    answering = threading.Event()
    answering.set()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = self.rfile.read(int(self.headers["content-length"] or 0))
            answering.wait()
            if not self.path.startswith(f"{prefix}/"):
                self.send_error(404)
                return
            target, sent = url + self.path.removeprefix(prefix), dict(self.headers)
            answer = httpx.request(self.command, target, content=body, headers=sent, **LOCAL)
            with contextlib.suppress(OSError):  # the page gave up
                self.send_response(answer.status_code)
                self.send_header("content-type", answer.headers.get("content-type", ""))
                self.end_headers()
                self.wfile.write(answer.content)

        def do_POST(self) -> None:
            self.do_GET()

        def log_message(self, *_: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}{prefix}/", answering
        finally:
            answering.set()
            server.shutdown()
