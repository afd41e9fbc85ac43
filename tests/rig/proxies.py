"""A stand-in for a sharded Redis behind a proxy, which passes for one server."""

import contextlib
import socketserver
import threading
from collections.abc import Iterator
from typing import Any

import hiredis
import redis
from redis.crc import key_slot


def _encoded(reply: Any) -> bytes:
    if isinstance(reply, list):
        return b"*%d\r\n" % len(reply) + b"".join(map(_encoded, reply))
    if isinstance(reply, bytes):
        return b"$%d\r\n%s\r\n" % (len(reply), reply)
    return b"$-1\r\n" if reply is None else b":%d\r\n" % reply


@contextlib.contextmanager
def proxy(port: int, shards: int, strict: bool) -> Iterator[str]:
    """Each shard is a database of the server at `port`, and a command goes to that of its first key.

    A `strict` proxy refuses a script whose keys lie in several slots.
    """

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            reader = hiredis.Reader()
            links = [
                redis.Connection(host="127.0.0.1", port=port, db=db, protocol=2)
                for db in range(shards)
            ]
            while data := self.request.recv(1 << 16):
                reader.feed(data)
                while words := reader.gets():
                    self.request.sendall(answer(links, words))

    def answer(links: list[Any], words: list[bytes]) -> bytes:
        keys = words[3 : 3 + int(words[2])] if words[0].startswith(b"EVAL") else words[1:2]
        slots = [key_slot(key) for key in keys] or [0]
        if strict and len(set(slots)) > 1:
            return b"-CROSSSLOT Keys in request don't hash to the same slot\r\n"
        link = links[slots[0] * shards // 16384]
        try:
            link.send_command(*words)
            return _encoded(link.read_response())
        except redis.ResponseError as error:
            return f"-ERR {error}\r\n".encode()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"redis://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
