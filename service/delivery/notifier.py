"""One sink's delivery. Each sink has its own notifier, so a dead or slow one delays no other."""

import asyncio
import contextlib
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
from service.delivery import post, wording
from service.delivery.alertmanager import warning_of
from service.delivery.gathering import gather, in_batches
from service.errors import NotFoundError
from service.observations import title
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


async def _open_alarms(reader: Reader, names: list[str], sink: Sink) -> dict[str, Json]:
    profiles = [each.stream.profile for each in await reader.summaries(names)]
    found = (alarm for p in profiles for alarm in p.open_alarms)
    return {alarm["id"]: alarm for alarm in found if not alarm.get("held") and sink.takes(alarm)}


def _escalated(told: dict[str, Json], alarm: Json) -> bool:
    """Whether an alarm has become critical since the sink was told of it."""
    before = told.get(alarm["id"])
    return bool(before and not before.get("critical_at") and alarm.get("critical_at"))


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
        if self.kind.chat_bytes:
            await self._deliver_together(stream)
            return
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
            pending, due = await self._settle(pending, await self._send([pending]))
            if due or time.monotonic() > end:
                return pending, due
        return None, None

    async def _settle(
        self, pending: Pending, refusal: post.Refusal | None
    ) -> tuple[Pending | None, float | None]:
        """Act on the answer to an event. Returns as `_turn` does."""
        if refusal is None:
            return await self.outbox.next(pending.stream, pending), None
        if refusal.of_message or refusal.stops:
            return await self._give_up(pending, refusal), None
        waiting: Pending | None = pending
        while waiting and self._expiry(waiting) <= time.time():
            waiting = await self._give_up(waiting, refusal)
        return waiting, self._retry_at(waiting, refusal) if waiting else None

    async def _deliver_together(self, stream: str) -> None:
        """Send a chat the first event of every stream that is due, in as few messages as hold them.

        Each event stays in the outbox until its message is taken.
        """
        left: list[tuple[Pending | None, float | None]] = []
        async with contextlib.AsyncExitStack() as claims:
            gathered = await gather(self.outbox, stream, claims)
            gathered.sort(key=lambda each: wording.urgency(each.event))
            parts, trouble = [gathered] if gathered else [], None
            while parts:
                part = parts.pop()
                fits = len(part) == 1 or self._size(part) <= self.kind.chat_bytes
                refusal = trouble or (await self._send(part) if fits else None)
                if len(part) > 1 and (refusal.of_message if refusal else not fits):
                    # Halving also finds the one event that a sink objects to.
                    parts += part[len(part) // 2 :], part[: len(part) // 2]
                    continue
                trouble = refusal if refusal and not refusal.of_message else None
                left += await in_batches(self._settle(each, refusal) for each in part)
        # Those refused together are tried again together.
        now, due = time.time(), min((due for _, due in left if due), default=0.0)
        await in_batches(
            self.outbox.retry(each, now, due) for each, refused in left if each and refused
        )
        await self.outbox.queue.put_all_off(
            (each.stream for each, refused in left if each and not refused), now
        )

    def _size(self, events: list[Pending]) -> int:
        return len(self._request(events)(time.time()).body)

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
                taken = [name for name in names if self.sink.matcher.covers_name(title(name))]
                if not await self._repeat(reminder, reader, taken):
                    return

    async def _repeat(self, reminder: post.Reminder, reader: Reader, names: list[str]) -> bool:
        """Post these streams' open alarms. False if the sink takes nothing just now.

        An event may overtake the post, which then undoes it. So whatever has changed meanwhile is
        posted after it.
        """
        told: dict[str, Json] = {}
        for _ in range(_REMINDER_POSTS):
            current = await _open_alarms(reader, names, self.sink)
            changed = [await _end_of(reader, a) for key, a in told.items() if key not in current]
            changed += [a for key, a in current.items() if key not in told or _escalated(told, a)]
            changed = [warning_of(a) for a in changed if _escalated(told, a)] + changed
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

    def _request(self, waiting: list[Pending]) -> Callable[[float], post.Request]:
        events = [each.event for each in waiting]
        for event in events:
            event["data"] = views.linked(event["data"], self.address)
            if self.sink.severity == "critical" and event["type"] == "alarm.escalated":
                event["type"] = "alarm.raised"  # it never heard of the warning
        return partial(self.kind.request, self.sink, events)

    async def _send(self, waiting: list[Pending]) -> post.Refusal | None:
        request, pending = self._request(waiting), waiting[0]
        refusal = await self._post(request, _backoff(pending))
        for seconds in _QUICK_WAITS if len(waiting) == 1 else ():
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
