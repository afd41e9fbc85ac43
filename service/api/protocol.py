"""Limits on how a request arrives, which hold before its token is checked and after it is answered.

By itself, uvicorn reads headers of any size, and waits for a request for ever.
"""

import asyncio
from http import HTTPStatus

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from service.api.problems import problem

# The URL and the headers together. A stream's longest name takes 12 KiB when it is percent-encoded.
HEAD_BYTES = 64 * 1024
# The headers must arrive within one period. A body must bring so much in each, and end within so many.
PERIOD_SECONDS, LEAST_BYTES, MOST_PERIODS = 10, 10 * 1024, 12
# Closing at once would reset the connection of a client that is still sending, and lose the refusal.
_LINGER_SECONDS = 2.0


class LimitedProtocol(HttpToolsProtocol):
    _in_head = _in_body = _refused = False
    # Bytes since the parser last gave us anything. Trailers and chunks' framing count as a head does.
    _held = 0
    _body_bytes = _periods = 0
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._close_if_idle()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        while data and not (self._refused or self.transport.is_closing()):
            room = HEAD_BYTES - self._held
            piece, data = data[:room], data[room:]
            self._held += len(piece)
            super().data_received(piece)
            if self._held >= HEAD_BYTES:
                self._refuse_size()
        if self._timer is None and (self._held or self._in_head or self._in_body):
            self._start_period()

    def on_message_begin(self) -> None:
        self._in_head = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        self._in_head, self._in_body = False, True
        self._held = self._periods = 0
        self._stop_timer()

    def on_body(self, body: bytes) -> None:
        self._held = 0
        self._body_bytes += len(body)
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_body, self._held = False, 0
        self._stop_timer()
        if self.cycle.response_complete:
            self._close_if_idle()
        super().on_message_complete()

    def _close_if_idle(self) -> None:
        self._unset_keepalive_if_required()
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )

    def _start_period(self) -> None:
        self._body_bytes = 0
        self._timer = self.loop.call_later(
            PERIOD_SECONDS, self._end_period, self.loop.time() + PERIOD_SECONDS
        )

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _end_period(self, due: float) -> None:
        answering = self.cycle is not None and not self.cycle.response_complete
        held_up_by_us = (
            self.flow.read_paused
            or self.loop.time() > due + 1
            or (answering and (self.cycle.waiting_for_100_continue or not self._in_body))
        )
        self._periods += not held_up_by_us
        if held_up_by_us:
            self._start_period()
        elif not self._in_body:
            self._refuse(408, f"The headers took over {PERIOD_SECONDS} seconds to arrive.")
        elif self._body_bytes < LEAST_BYTES or not answering:
            self._refuse(
                408, f"Under {LEAST_BYTES:,} bytes of the body came in {PERIOD_SECONDS} seconds."
            )
        elif self._periods >= MOST_PERIODS:
            seconds = MOST_PERIODS * PERIOD_SECONDS
            self._refuse(408, f"The body took over {seconds} seconds to arrive. Send smaller ones.")
        else:
            self._start_period()

    def _refuse_size(self) -> None:
        long_url = self._in_head and len(self.url) > HEAD_BYTES // 2
        self._refuse(
            HTTPStatus.REQUEST_URI_TOO_LONG if long_url else 431,
            f"The URL and the headers together hold over {HEAD_BYTES:,} bytes. Shorten them.",
        )

    def _refuse(self, status: int, detail: str) -> None:
        """Answer, unless another answer is under way or has been given, and end the connection."""
        self._refused, cycle = True, self.cycle
        self._stop_timer()
        if self.transport.is_closing():
            return
        if self._in_body:
            may_answer = not (cycle.response_started or self.pipeline)
        else:
            may_answer = cycle is None or cycle.response_complete
        if may_answer:
            answer = problem(status, detail)
            fields = [*answer.raw_headers, (b"connection", b"close")]
            head = b"".join(b"%s: %s\r\n" % field for field in fields)
            self.transport.write(STATUS_LINE[status] + head + b"\r\n" + answer.body)
        if self.pipeline:
            self.transport.close()
            return
        if cycle is not None and not cycle.response_complete:
            cycle.disconnected = True
            cycle.message_event.set()
        self.transport.write_eof()
        self.flow.resume_reading()
        self._timer = self.loop.call_later(_LINGER_SECONDS, self.transport.abort)
