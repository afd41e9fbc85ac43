"""Requests that are too large or too slow to arrive, sent to a service that needs a token."""

import contextlib
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

POST = b"POST /v1/streams/slow/observations HTTP/1.1\r\nhost: x\r\n"
ALLOWED = POST + b"authorization: Bearer full\r\n"
LONG_BODY = b"content-length: 900000\r\n\r\n"
MIB = 1 << 20


def exchange(service, start, piece, count, pause=0.0, end=b""):
    """All that is answered until the service ends the connection, and how many pieces went first."""
    answer, sent = b"", 0
    with (
        socket.create_connection(("127.0.0.1", service.port), 30) as link,
        contextlib.suppress(ConnectionError),
    ):
        link.sendall(start)
        while sent < count:
            if not select.select([link], [], [], pause)[0]:
                link.sendall(piece + end * (sent == count - 1))
                sent += 1
            elif more := link.recv(MIB):
                answer += more
            else:
                break
        while more := link.recv(MIB):
            answer += more
    return answer, sent


@pytest.mark.parametrize(
    ("start", "piece", "status"),
    [
        (POST + b"x: ", b"a" * MIB, 431),
        (POST, b"x: a\r\n" * (MIB // 6), 431),
        (b"GET /healthz?", b"a" * MIB, 414),
        (ALLOWED + b"transfer-encoding: chunked\r\n\r\n1\r\n{\r\n0\r\nx: ", b"a" * MIB, 431),
    ],
    ids=["one header", "many headers", "URL", "trailer"],
)
def test_a_long_head_is_refused_before_it_has_been_read(guarded, start, piece, status):
    answer, sent = exchange(guarded, start, piece, 100, 0.01)
    assert (int(answer.split()[1]), sent < 50) == (status, True)
    assert (b"65,536 bytes" in answer, b"retry-after" in answer) == (True, False)


def test_a_client_that_sends_all_before_it_reads_still_gets_the_refusal(guarded):
    assert guarded.http.get("/healthz", headers={"x": "a" * 8 * MIB}).status_code == 431


def test_each_request_of_a_connection_has_the_whole_limit(guarded):
    request = b"GET /healthz HTTP/1.1\r\nx: " + b"a" * 60_000 + b"\r\n\r\n"
    last = b"GET /healthz HTTP/1.1\r\nconnection: close\r\n\r\n"
    assert exchange(guarded, 3 * request + last, b"", 0)[0].count(b" 200 OK") == 4


@pytest.fixture(scope="module")
def slowly(guarded_server):
    """What slow senders got. Each would go on for 15 seconds, so they go side by side."""
    value = b'{"value": 1}'
    steady = b"connection: close\r\ncontent-length: %d\r\n\r\n" % (30 * 4096 + len(value))
    senders = {
        "headers": (POST + b"x: ", b"a"),
        "body": (ALLOWED + LONG_BODY, b" "),
        "body with no token": (POST + LONG_BODY, b" " * 4096),
        "steady": (ALLOWED + steady + value, b" " * 4096),
    }

    def send(sender):
        return exchange(guarded_server, *sender, 30, 0.5)

    with ThreadPoolExecutor(len(senders)) as pool:
        found = dict(zip(senders, pool.map(send, senders.values()), strict=True))
    guarded_server.http.delete("/v1/streams/slow")
    return found


@pytest.mark.parametrize("part", ["headers", "body"])
def test_a_request_that_trickles_is_refused_with_the_limit(slowly, part):
    answer, sent = slowly[part]
    assert (int(answer.split()[1]), sent < 30) == (408, True)
    assert (b"10 seconds" in answer, b"retry-after" in answer) == (True, False)


def test_the_body_of_a_refused_request_is_not_read_for_long(slowly):
    answer, sent = slowly["body with no token"]
    assert (int(answer.split()[1]), answer.count(b"HTTP/1.1"), sent < 30) == (401, 1, True)


def test_a_slow_but_steady_body_is_taken(slowly):
    assert int(slowly["steady"][0].split()[1]) == 200
