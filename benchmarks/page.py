"""How soon the overview of a large fleet is usable, and what it costs ingest. Usage: page [STREAMS]

One stream in twenty has an open incident. It needs Chromium.
"""

import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks import load, mature
from benchmarks.reload import waits
from benchmarks.running import table
from tests.rig.live import Live
from tests.rig.servers import Redis, Service

SECONDS = 30


def opened(url: str, times: int, stay: float = 0.0) -> list[float]:
    """The seconds from asking for the page until it lists an incident and a stream."""
    found = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(times):
            page, began = browser.new_page(), time.perf_counter()
            page.goto(url)
            for selector in ("main td a", "#streams a"):
                page.wait_for_selector(selector)
            found.append(page.evaluate("performance.now()") / 1000)
            page.wait_for_timeout(1000 * max(stay - (time.perf_counter() - began), 0))
            page.close()
    return found


def main(count: int) -> None:
    live = Live()
    live.feed(load.noise(700))
    step, names = mature.stored(live), [f"s.{i}" for i in range(count)]
    config = '[[streams]]\nmatch = "probe"\nwarmup = 200000\n'
    with tempfile.TemporaryDirectory() as folder, Redis(Path(folder)) as store:
        load.plant(store.url, names, lambda name: mature.renamed(step, name=name))
        with Service(Path(folder), "--redis-url", store.url, config=config) as service:
            for name in names[::20]:
                assert service.send(name, [1e4] * 3)["alarms"]
            first, *later = opened(service.url, 6)
            alone = waits(service, lambda: time.sleep(SECONDS))
            with ThreadPoolExecutor() as pool:
                watching = pool.submit(opened, service.url, 1, SECONDS + 5)
                time.sleep(5)
                watched = waits(service, watching.result)
    print(f"Usable after {first:.2f} s the first time, and then {np.median(later):.2f} s.\n")
    heads = ("page", "for", "median wait", "99th percentile", "longest")
    table(f"{count:,} streams", heads, [("closed", *alone), ("open", *watched)])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
