"""What growth costs.

Usage: scale [streams] [costs] [cluster] [storage] [samples] [refits] [crowd] [startup]
"""

import contextlib
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import redis

from benchmarks import load, mature
from benchmarks.load import CONNECTIONS, SECONDS, in_turn, noise, wrk
from benchmarks.mature import Clock
from benchmarks.running import table
from calibration import calibrate
from calibration.memory import Memory
from calibration.online.fits import manage
from calibration.online.state.schedule import LONGEST_WAIT
from service.observations import Floats
from tests.rig import clusters, lives
from tests.rig.live import NOW, Live
from tests.rig.servers import Receiver, Service, until
from tests.rig.simulation import DEPENDENT, INDEPENDENT, STEP, Draw

FEW, MANY, CROWD = 10_000, 100_000, 10_000
_IDLE_SECONDS = 15
KINDS = {"independent": INDEPENDENT["normal"]} | {
    k: DEPENDENT[k] for k in ("AR(0.8)", "daily cycle")
}

Row = tuple[str, object]


def _weekly(random: np.random.Generator, count: int) -> Floats:
    days = np.arange(count) / 1440
    return random.normal(20 * lives.busy(days) * np.where(days // 1 % 7 < 5, 1, 0.2))


AGED: dict[str, Draw] = {"noise": INDEPENDENT["normal"], "a weekly cycle": _weekly}


def _megabytes(service: Service) -> float:
    return psutil.Process(service.process.pid).memory_info().rss / 2**20


def _sweeps(names: list[str], clock: Clock) -> list[list[bytes]]:
    """For each of two senders, more remote writes than a run takes, which go round its half by 1,000s."""
    times = clock.take(3 * MANY // len(names))
    return [
        [
            request
            for sweep in zip(
                *(
                    load.fleet_remote_write(half[i : i + 1000], times)
                    for i in range(0, len(half), 1000)
                ),
                strict=True,
            )
            for request in sweep
        ]
        for half in (names[::2], names[1::2])
    ]


def _touch(service: Service, names: list[str], clock: Clock) -> float:
    """Send every stream one value. Returns the seconds taken."""
    times = clock.take(1)
    parts = (names[i : i + 1000] for i in range(0, len(names), 1000))
    requests = [next(load.fleet_remote_write(part, times)) for part in parts]
    began = time.perf_counter()
    for request in requests:
        service.http.post(
            "/api/v1/write", content=request.partition(b"\r\n\r\n")[2]
        ).raise_for_status()
    return time.perf_counter() - began


def _in_bulk(service: Service, names: list[str], clock: Clock) -> float:
    requests = _sweeps(names, clock)
    return load.observations_a_second(
        service, 1000, partial(wrk, service.url, requests, 2, SECONDS)
    )


def _used(service: Service) -> int:
    with redis.Redis(unix_socket_path=service.socket) as client:
        until(lambda: not client.info()["aof_rewrite_in_progress"], 600)
        return int(client.info()["used_memory"] - client.info()["mem_clients_normal"])


def streams(folder: Path) -> Iterator[Row]:
    """Two services, of 10,000 and 100,000 mature streams, each with load on all of its streams."""
    config, clock = "limits.cache_megabytes = 2000", Clock()
    with Service(folder / "few") as few, Service(folder / "many", config=config) as many:
        fleets = {few: mature.names(FEW), many: mature.names(MANY)}
        for service, names in fleets.items():
            load.plant(f"unix://{service.socket}", names)
            yield f"bytes in Redis for each of {len(names):,} streams", _used(service) / len(names)
        empty, cold = _megabytes(many), _touch(many, fleets[many], clock)
        yield "streams a second that a worker loads into an empty cache", MANY / cold
        yield "a worker's memory with no streams (MB)", empty
        yield "bytes that each cached stream adds", (_megabytes(many) - empty) * 2**20 / MANY
        _touch(few, fleets[few], clock)

        def singly(service: Service) -> float:
            requests = load.singles(fleets[service], clock, MANY // len(fleets[service]))
            return load.observations_a_second(
                service, 1, partial(wrk, service.url, [requests], CONNECTIONS, SECONDS)
            )

        for how, rate in (
            ("singly", singly),
            ("by remote write", lambda s: _in_bulk(s, fleets[s], clock)),
        ):
            with_few, with_many = in_turn(
                load.paused(many, partial(rate, few)), load.paused(few, partial(rate, many))
            )
            yield f"observations a second, {how}", f"{with_few:,.0f} and {with_many:,.0f}"
            yield f"growth in an observation's cost, {how}", f"{with_few / with_many - 1:+.0%}"


def _seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def _spent(
    url: str, services: list[Service], primaries: list[redis.Redis], rounds: int
) -> Iterator[Row]:
    """While each service takes 1,000 streams through so many rounds of refits.

    What a process uses with nothing to do is given apart, since it does not grow with the observations.
    """
    fleets = [(each, mature.names(1000, f"ap{i}"), Clock()) for i, each in enumerate(services)]
    for _, names, _ in fleets:
        load.plant(url, names)

    def used(sweeps: int) -> tuple[Floats, Floats, float]:
        """Seconds and observations in each worker, in all fits and in each primary; and the time."""
        for _ in range(sweeps):
            for fleet in fleets:
                _touch(*fleet)
        until(lambda: not any(each.keys("*}:queue:refit") for each in primaries), 600)
        sent = [1000 * clock.next for _, _, clock in fleets]
        parts = [[psutil.Process(each.process.pid)] for each in services]
        parts += [[process for each in services for process in each.fitting()]]
        parts += [[psutil.Process(each.info()["process_id"])] for each in primaries]
        taken = [
            sum(int(each.hget(key, "accepted") or 0) for key in each.keys("*}:totals"))
            for each in primaries
        ]
        seconds = np.array([_seconds(part) for part in parts])
        return seconds, np.array([*sent, sum(sent), *taken]), time.perf_counter()

    def spelt(figures: Floats) -> str:
        parts = np.split(figures, [len(services), len(services) + 1])
        return "; ".join(", ".join(f"{each:.1f}" for each in part) for part in parts)

    warm = used(20)
    time.sleep(_IDLE_SECONDS)
    before, after = used(0), used(rounds * LONGEST_WAIT)
    idle, counts = (before[0] - warm[0]) / (before[2] - warm[2]), after[1] - before[1]
    if counts[len(services) + 1 :].sum() != counts[len(services)]:
        raise RuntimeError("Not every value was stored, so there is no figure.")
    busy = after[0] - before[0] - idle * (after[2] - before[2])
    yield "µs an observation in each worker; in fits; in each primary", spelt(1e6 * busy / counts)
    yield "% of a core with nothing to do", spelt(100 * idle)


def costs(folder: Path) -> Iterator[Row]:
    """Processor time and disk writes by remote write. A stream's refits differ, so it makes four."""
    with Service(folder) as service, redis.Redis(unix_socket_path=service.socket) as client:
        client.config_set("auto-aof-rewrite-percentage", 0)
        yield from _spent(f"unix://{service.socket}", [service], [client], 4)
        names, clock = mature.names(1000, "ap0"), Clock(mature.STREAM_AGE + 20 + 4 * LONGEST_WAIT)
        for what, sweeps in (("with no refit", 1), ("with refits", LONGEST_WAIT)):
            written = client.info()["aof_current_size"]
            for _ in range(sweeps):
                _touch(service, names, clock)
            written = client.info()["aof_current_size"] - written
            yield f"bytes written to disk an observation, {what}", written / (sweeps * len(names))


def cluster(folder: Path) -> Iterator[Row]:
    """Processor time on clusters of one to three primaries, with as many workers.

    Each sender keeps to one worker. On a shared port, chance would decide how often a cache is refilled.
    """
    for count in (1, 2, 3):
        with contextlib.ExitStack() as stack:
            options = "--hash-max-listpack-value", 4096
            nodes = clusters.cluster(stack, folder / f"of {count}", *options, primaries=count)
            services = [
                stack.enter_context(Service(folder, "--redis-url", nodes[0].url)) for _ in nodes
            ]
            for what, figure in _spent(nodes[0].url, services, [each.client for each in nodes], 1):
                yield f"with {count}: {what}", figure


def _aged(draw: Draw, count: int = mature.STREAM_AGE) -> Live:
    """A self-calibrating stream at one value a minute, in the moment before a refit."""
    live, labels = Live(), {"__name__": "latency", "instance": "000000", "job": "api"}
    live.stream = manage.start(mature.names(1)[0], "0" * 12, labels, live.settings, NOW)
    values, times = (
        draw(np.random.default_rng(0), count + LONGEST_WAIT),
        Clock(0).take(count + LONGEST_WAIT),
    )
    values[10_000:count:10_000] += 30
    live.feed(values[:count], times[:count], size=count)
    more = slice(count, live.stream.profile.refits.due - 1)
    live.send(values[more], times[more])
    return live


def storage(folder: Path) -> Iterator[Row]:
    """Redis's own count of its memory, with keys, indexes and alarms, just before a refit."""
    with Service(folder) as service:
        for number, (kind, draw) in enumerate(AGED.items()):
            step = mature.stored(live := _aged(draw))
            step.events = tuple(live.events)
            names, before = mature.names(2000, f"ap{number}"), _used(service)
            load.plant(
                f"unix://{service.socket}", names, lambda name, s=step: mature.renamed(s, name=name)
            )
            time.sleep(3)  # for Redis to give back its buffers
            yield f"bytes a stream, five weeks old: {kind}", (_used(service) - before) / len(names)


def _processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def samples(_: Path) -> Iterator[Row]:
    """A default calibration of 1,000,000 values beside one of 100,000."""

    def peak(work: Callable[[], object]) -> float:
        tracemalloc.start()
        with contextlib.ExitStack() as stack:
            stack.callback(tracemalloc.stop)
            work()
            return tracemalloc.get_traced_memory()[1] / 2**20

    for kind, draw in KINDS.items():
        values = draw(np.random.default_rng(0), 1_000_000)
        times = STEP * np.arange(len(values))
        fits = [partial(calibrate, values[:n], timestamps=times[:n]) for n in (100_000, 1_000_000)]
        small, large = in_turn(*(partial(_processor_seconds, fit) for fit in fits), rounds=3)
        yield f"seconds, {kind}", f"{small:.1f} and {large:.1f}: {large / small:.1f} times"
        small, large = map(peak, fits)
        yield f"peak MB, {kind}", f"{small:.0f} and {large:.0f}: {large / small:.1f} times"


def refits(_: Path) -> Iterator[Row]:
    """A routine refit, and the one a day that folds the weeks again."""
    for kind, draw in AGED.items():
        live = _aged(draw)
        model = live.model
        stale = replace(model, memory=replace(Memory.of(model.memory), folded_at=0).packed())
        for which, memory in (("routine", model), ("folding", stale)):
            live.model = memory
            (seconds,) = in_turn(partial(_processor_seconds, live.plan))
            yield f"ms a {which} refit, {kind}", 1000 * seconds


def crowd(folder: Path) -> Iterator[Row]:
    """10,000 streams end their warm-up in one request. One in 100 changes while it waits for its fit."""
    names, random = mature.names(CROWD), np.random.default_rng(0)
    with Receiver() as receiver, Service(folder, "--webhook", receiver.url) as service:
        for name in names:
            service.send(name, noise(599).tolist())
        began, waits, longest = time.perf_counter(), [], 0.0
        service.post("/v1/observations", [{"stream": name, "value": 120.0} for name in names])
        for name in (changed := names[::100]):
            service.send(name, noise(20) + 40)
        while backlog := service.metric("tocsin_refit_backlog"):
            longest, sent = max(longest, backlog), time.perf_counter()
            service.send(names[random.integers(100) * 100 + 1], noise(1))
            waits.append(time.perf_counter() - sent)
            time.sleep(1)
        yield "seconds until all are fitted", time.perf_counter() - began
        until(lambda: not service.get("/v1/sinks")["sinks"][0]["waiting"])
        found = list(service.pages("/v1/streams", "streams"))
        alarmed = {event["data"]["stream"] for event in receiver.events()}
        sent = 600 * CROWD + 20 * len(changed) + len(waits)
        yield "longest queue", longest
        yield "streams fitted", f"{sum(bool(each['version']) for each in found):,} of {CROWD:,}"
        yield "observations stored", f"{sum(each['observations'] for each in found):,} of {sent:,}"
        yield "changes that reached the webhook", f"{len(alarmed & set(changed))} of {len(changed)}"
        yield "slowest of one observation a second meanwhile (ms)", 1000 * max(waits)


def startup(_: Path) -> Iterator[Row]:
    def seconds(*command: object) -> float:
        began = time.perf_counter()
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return time.perf_counter() - began

    ours, bare = in_turn(
        partial(seconds, Path(sys.executable).with_name("tocsin"), "--help"),
        partial(seconds, sys.executable, "-c", ""),
    )
    yield "seconds for tocsin --help", f"{ours:.2f}, where Python alone takes {bare:.2f}"


PARTS = {
    part.__name__: part
    for part in (streams, costs, cluster, storage, samples, refits, crowd, startup)
}

if __name__ == "__main__":
    if not set(chosen := sys.argv[1:] or PARTS) <= set(PARTS):
        sys.exit(__doc__)
    for part in chosen:
        with tempfile.TemporaryDirectory() as directory:
            table(part, ("measure", "figure"), PARTS[part](Path(directory)))
