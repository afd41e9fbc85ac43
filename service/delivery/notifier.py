"""One sink's delivery. Each sink has its own notifier, so a dead or slow one delays no other."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from itertools import product

import httpx

from calibration.online import Json, Status, ended
from service import views
from service.config import Sink
from service.delivery import post
from service.errors import NotFoundError
from service.store.breaker import Breaker
from service.store.outbox import Outbox, Pending, event_id
from service.store.reader import Reader

log = logging.getLogger(__name__)

# Waits double from the first. The longest is short at first, since an alarm is urgent, and then
# grows with the length of the outage.
_FIRST_WAIT, _EARLY_WAIT, _LONGEST_WAIT = 0.5, 8.0, 300.0
# A message that the sink objects to is tried again after these waits, in case a proxy had a fault.
_QUICK_WAITS = (0.1, 0.3)
# For how long one stream's events are sent in a row before others get a turn.
_TURN_SECONDS = 1.0
# A reminder and its corrections. Among streams that never rest, the corrections would have no end.
_REMINDER_POSTS = 4


def _backoff(pending: Pending) -> float:
    failing_for = time.time() - (pending.failing_since or time.time())
    longest = min(max(_EARLY_WAIT, failing_for / 20), _LONGEST_WAIT)
    return min(_FIRST_WAIT * 2.0 ** min(pending.failures, 20), longest) * random.uniform(0.7, 1.0)


async def _open_alarms(reader: Reader, names: list[str]) -> dict[str, Json]:
    profiles = [each.stream.profile for each in await reader.summaries(names)]
    found = (alarm for p in profiles for alarm in p.open_alarms)
    return {alarm["id"]: alarm for alarm in found if not alarm.get("held")}


async def _end_of(reader: Reader, alarm: Json) -> Json:
    try:
        return (await reader.alarm(alarm["id"]))[1]
    except NotFoundError:
        now = time.time()
        return ended(alarm, "deleted", alarm["index"], now, now).alarm


@dataclass(frozen=True)
class Notifier:
    sink: Sink
    kind: post.Kind
    outbox: Outbox
    breaker: Breaker
    client: httpx.AsyncClient
    address: str
    give_up_seconds: float

    async def deliver(self, stream: str) -> None:
        """Send a claimed stream's events in order, until one is refused or none is left."""
        async with self.outbox.queue.holding(stream):
            pending, due = await self._turn(stream)
        if pending and due:
            await self.outbox.retry(pending, time.time(), due)
        elif pending:
            await self.outbox.queue.put_off(stream, time.time())

    async def _turn(self, stream: str) -> tuple[Pending | None, float | None]:
        """The first event that is still waiting after a turn, and if it was refused, when to retry."""
        pending, end = await self.outbox.next(stream), time.monotonic() + _TURN_SECONDS
        while pending:
            refusal = await self._send(pending)
            if refusal is None:
                pending = await self.outbox.next(stream, pending)
            elif refusal.of_message or refusal.stops:
                pending = await self._give_up(pending, refusal)
            else:
                while pending and self._expiry(pending) <= time.time():
                    pending = await self._give_up(pending, refusal)
                return pending, self._retry_at(pending, refusal) if pending else None
            if time.monotonic() > end:
                break
        return pending, None

    def _expiry(self, pending: Pending) -> float:
        """An event ages from its own time, or from the start of its stream's trouble if later."""
        return max(pending.time, pending.failing_since or time.time()) + self.give_up_seconds

    def _retry_at(self, pending: Pending, refusal: post.Refusal) -> float:
        if pending.failures.bit_count() <= 1 and pending.failures != 1:
            message = "Sink %s did not take an event (%s). Trying again."
            log.warning(message, self.sink.name, refusal.reason)
        # The breaker holds a longer pause, and is asked again in case the sink's URL has changed.
        delay = max(_backoff(pending), min(refusal.retry_after, _LONGEST_WAIT))
        return min(time.time() + delay, self._expiry(pending))

    async def _give_up(self, pending: Pending, refusal: post.Refusal) -> Pending | None:
        message = "Sink %s never took event %s (%s). It is kept at /v1/sinks/%s/failed."
        log.error(message, self.sink.name, event_id(pending.event), refusal.reason, self.sink.name)
        return await self.outbox.next(pending.stream, pending, refusal.reason)

    async def check_tls(self) -> None:
        """Say if the sink's certificate is not trusted, before an alarm depends on it."""
        if reason := await post.tls_trouble(self.client, self.sink.url):
            log.error("Sink %s cannot be sent events (%s).", self.sink.name, reason)
            await self.breaker.refused(reason)
        elif ((await self.breaker.state()).error or "").startswith(post.TLS_FAILED):
            await self.breaker.taken()

    async def remind(self, reminder: post.Reminder, reader: Reader) -> None:
        """Tell the sink again of every alarm that is still open."""
        statuses: tuple[Status, ...] = ("alarm", "silent")
        for status, groups in product(statuses, (False, True)):
            cursor: str | None = ""
            while cursor is not None:
                names, cursor = await reader.names(200, cursor, status, groups=groups)
                taken = [name for name in names if self.sink.takes(name)]
                if not await self._repeat(reminder, reader, taken):
                    return

    async def _repeat(self, reminder: post.Reminder, reader: Reader, names: list[str]) -> bool:
        """Post these streams' open alarms. False if the sink takes nothing just now.

        An event may overtake the post, which then undoes it. So whatever has changed meanwhile is
        posted after it.
        """
        told: dict[str, Json] = {}
        for _ in range(_REMINDER_POSTS):
            current = await _open_alarms(reader, names)
            changed = [await _end_of(reader, a) for key, a in told.items() if key not in current]
            changed += [alarm for key, alarm in current.items() if key not in told]
            if not changed:
                break
            alarms = [views.linked(alarm, self.address) for alarm in changed]
            request = partial(reminder.request, self.sink, alarms)
            if refusal := await self._post(request, _EARLY_WAIT):
                message = "Sink %s did not take open alarms (%s)."
                log.warning(message, self.sink.name, refusal.reason)
                if not refusal.of_message:  # otherwise it has kept the valid ones
                    return False
            told = current
        return True

    async def _send(self, pending: Pending) -> post.Refusal | None:
        event = pending.event
        event["data"] = views.linked(event["data"], self.address)
        request = partial(self.kind.request, self.sink, event)
        refusal = await self._post(request, _backoff(pending))
        for seconds in _QUICK_WAITS:
            if refusal and refusal.of_message:
                await asyncio.sleep(seconds)
                refusal = await self._post(request, _backoff(pending))
        return refusal

    async def _post(
        self, request: Callable[[float], post.Request], usual_pause: float
    ) -> post.Refusal | None:
        """Post through the breaker. If that is shut, the refusal that shut it stands for the answer."""
        state = await self.breaker.enter()
        if state.stopped:
            return post.Refusal("HTTP 410", HTTPStatus.GONE)
        if state.paused_until:
            return post.Refusal(state.error or "paused", None, state.paused_until - time.time())
        refusal = await post.send(self.client, self.sink, request(time.time()))
        if refusal is None:
            await self.breaker.taken()
        else:
            pause = refusal.retry_after if refusal.retry_after > 0 else usual_pause
            await self.breaker.refused(
                refusal.reason, pause if refusal.pauses else 0.0, refusal.stops
            )
        await asyncio.sleep(self.kind.pause_seconds)
        return refusal
