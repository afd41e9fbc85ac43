"""Tocsin beside its baselines, in one run.

Usage: speed [singles] [batches] [fleets] [groups] [detector] [latency] [compiling] [replay FOLDER]

Each part has a service of its own, with one worker, its embedded store, and mature streams whose refits
are running. Each figure is the median of several rounds, in which Tocsin and its baseline take turns.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from river import drift

from benchmarks import baselines, load, mature
from benchmarks.load import CONNECTIONS, SECONDS, in_turn, wrk
from benchmarks.mature import Clock
from benchmarks.running import table
from calibration.online.state.schedule import LONGEST_WAIT
from tests.rig.past import Past
from tests.rig.servers import Service

# Each sender of 1,000 streams has its own, as Prometheus's shards do, so no two requests share work.
SENDERS = 4
CONFIG = 'groups = [{ by = ["job"], labels = { job = "group.*" } }]'
ROOT, RELEASED = Path(__file__).parents[1], "888c79a"

Row = tuple[str, float, str, float]


def _planted(service: Service, count: int) -> list[str]:
    load.plant(f"unix://{service.socket}", names := mature.names(count))
    return names


def _against_the_route(
    service: Service, size: int, requests: Callable[[], Iterator[bytes]]
) -> list[float]:
    with baselines.Route(service.directory) as route:
        same = [list(itertools.islice(requests(), 1000))]
        return in_turn(
            lambda: load.observations_a_second(
                service, size, partial(wrk, service.url, [requests()], CONNECTIONS, SECONDS)
            ),
            load.paused(service, lambda: size * wrk(route.url, same, CONNECTIONS, SECONDS).rate),
        )


def singles(service: Service) -> Iterator[Row]:
    requests = partial(load.singles, _planted(service, 1000), Clock(), 15 * SECONDS)
    ours, theirs = _against_the_route(service, 1, requests)
    yield "one a request", ours, "FastAPI route", theirs


def batches(service: Service) -> Iterator[Row]:
    requests = partial(load.batches, _planted(service, 1000), Clock(), 3 * SECONDS)
    ours, theirs = _against_the_route(service, 1000, requests)
    yield "1,000 a request", ours, "FastAPI route", theirs


def _in_bulk(
    service: Service,
    senders: list[list[str]],
    clock: Clock,
    most: int,
    requests: Callable[..., Iterator[bytes]],
    size: int,
) -> float:
    """Values a second. `size` is the observations that a request of 1,000 values makes."""
    times = clock.take(most * SECONDS)
    run = partial(wrk, service.url, [requests(names, times) for names in senders], SENDERS, SECONDS)
    rate = load.observations_a_second(service, size, run) / size
    clock.back(max(len(times) - int(1.3 * rate * SECONDS / SENDERS) - 3, 0))
    return 1000 * rate


def _bare(service: Service) -> Callable[[], float]:
    return load.paused(service, partial(baselines.bare_script, service.socket, SENDERS, SECONDS))


def fleets(service: Service) -> Iterator[Row]:
    names = _planted(service, 1000 * SENDERS)
    ours = partial(
        _in_bulk, service, [names[i::SENDERS] for i in range(SENDERS)], Clock(), 30, size=1000
    )
    as_json, remotely, bare = in_turn(
        partial(ours, load.fleet_json), partial(ours, load.fleet_remote_write), _bare(service)
    )
    yield "1,000 streams by remote write", remotely, "one bare Lua call", bare
    yield "1,000 streams as JSON", as_json, "one bare Lua call", bare


def groups(service: Service) -> Iterator[Row]:
    steps = {(step := mature.group(f"group{i}")).stream.profile.name: step for i in range(SENDERS)}
    load.plant(f"unix://{service.socket}", list(steps), steps.__getitem__)
    senders = [list(step.stream.profile.members) for step in steps.values()]
    ours = partial(
        _in_bulk, service, senders, Clock(mature.GROUP_AGE), 150, load.fleet_remote_write, 1
    )
    rate, bare = in_turn(ours, _bare(service))
    yield "1,000 series as one group", rate, "one bare Lua call", bare


def detector(_: Service) -> Iterator[Row]:
    """Observations a second in this process, alarms included."""
    fitted, times = mature.stream("").calibration, Clock().take(2_000_000)
    values = mature.values(times)
    standard = ((values[:200_000] - 120) / 30).tolist()

    def ours() -> float:
        began = time.perf_counter()
        fitted.alarms(values, times)
        return len(values) / (time.perf_counter() - began)

    rate, adwin = in_turn(ours, lambda: baselines.one_at_a_time(drift.ADWIN().update, standard))
    yield "an array", rate, "river's ADWIN", adwin


def latency(service: Service) -> Iterator[Row]:
    """The 99th percentile in milliseconds, for single observations at half of the highest rate."""
    names, clock, runs = _planted(service, 1100), Clock(), itertools.count()
    refitted, their_clock, times = itertools.cycle(names[1000:]), Clock(), Clock(0).take(7 * 1440)

    def run(rate: float = 0) -> load.Outcome:
        return wrk(
            service.url,
            [load.singles(names[:1000], clock, 15 * SECONDS)],
            CONNECTIONS,
            SECONDS,
            rate,
        )

    def refit() -> None:
        moments = their_clock.take(LONGEST_WAIT)
        service.send(next(refitted), mature.values(moments), moments)
        time.sleep(0.05)

    def backfill() -> None:
        words = [
            "--prometheus",
            past.url,
            "--query",
            "past",
            "--since",
            "7d",
            "--until",
            f"{times[-1]:.0f}",
        ]
        words += ["--to", service.url, "--label", f"run={next(runs)}"]
        subprocess.run(
            [sys.executable, "-m", "service.cli", "backfill", *words],
            check=True,
            capture_output=True,
        )

    def busy() -> float:
        with load.meanwhile(refit, backfill):
            time.sleep(3)  # for the command to start
            return run(half).p99

    series = [({"__name__": "past", "n": str(i)}, mature.values(times), times) for i in range(60)]
    with Past(service.directory / "past", series) as past:
        half = median(run().rate for _ in range(3)) / 2
        during, without = in_turn(busy, load.paused(service, lambda: run(half).p99))
    yield (
        f"p99 (ms) at {half:,.0f} a second, with refits and a backfill",
        during,
        "with neither",
        without,
    )


def _released(folder: Path) -> Path:
    (root := folder / RELEASED).mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=root, check=True)
    return root


def _replayed(root: Path, files: list[Path], cache: Path) -> float:
    """Seconds that `tocsin replay` takes from start to end, with the code in this folder."""
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "service.cli", "replay", "--json", *files],
        cwd=root,
        env=os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(cache)},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - began


def compiling(service: Service) -> Iterator[Row]:
    """A replay of 3,000 rows with nothing compiled."""
    folder, times = service.directory, Clock().take(3000)
    rows = np.column_stack([times, mature.values(times)])
    np.savetxt(file := folder / "rows.csv", rows, "%.3f", ",", header="time,value", comments="")
    ours, theirs = (_replayed(root, [file], folder / "cache") for root in (ROOT, _released(folder)))
    yield "seconds for the first replay", ours, RELEASED, theirs


def replay(service: Service) -> Iterator[Row]:
    files, folder = sorted(Path(sys.argv[-1]).resolve().glob("*.csv*")), service.directory
    runs = (partial(_replayed, root, files, folder / "cache") for root in (ROOT, _released(folder)))
    ours, theirs = in_turn(*runs, rounds=3)
    yield f"seconds to replay {len(files)} files", ours, RELEASED, theirs


PARTS = {
    part.__name__: part
    for part in (singles, batches, fleets, groups, detector, latency, compiling, replay)
}


def measured(part: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), config=CONFIG) as service:
        yield from PARTS[part](service)


if __name__ == "__main__":
    chosen = sys.argv[1 : -1 if "replay" in sys.argv else None] or list(PARTS)[:-1]
    if not set(chosen) <= set(PARTS):
        sys.exit(__doc__)
    psutil.cpu_times_percent()
    rows = (row for part in chosen for row in measured(part))
    table(
        "Observations a second, unless stated",
        ("work", "Tocsin", "baseline", "its figure", "ratio"),
        ((work, a, name, b, f"{a / b:.2f}") for work, a, name, b in rows),
    )
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    print(f"\nThe machine's host took {stolen:.0f}% of its processor time meanwhile.")
