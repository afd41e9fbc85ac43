"""Long work for a command: on every core, with its progress shown."""

import contextlib
import multiprocessing
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from typing import TypeVar

import click

from calibration import online
from service.compiling import notice as compile_notice
from service.jobs.pool import end_with_parent

T = TypeVar("T")
Progress = Callable[[float], None]

# Work shorter than this shows no progress. A log gets a line this often; a terminal, more.
_QUIET_SECONDS, _LOG_SECONDS, _TERMINAL_SECONDS = 2.0, 5.0, 0.2


@contextlib.contextmanager
def progress(what: str) -> Iterator[Progress]:
    terminal, due = sys.stderr.isatty(), time.monotonic() + _QUIET_SECONDS

    def show(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + (_TERMINAL_SECONDS if terminal else _LOG_SECONDS)
            click.echo(f"{what}: {share:.0%}" + "\r" * terminal, err=True, nl=not terminal)

    try:
        yield show
    finally:
        if terminal:
            click.echo("\x1b[K", err=True, nl=False)


def unseen(_: float) -> None:
    """Progress that nobody is shown."""


def in_order(tasks: Sequence[Callable[[Progress], T]], what: str) -> Iterator[T]:
    """Each task's result. Tasks run in other processes if there are several, and cores for them."""
    compile_notice.arrange()
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with progress(what) as show:
        if min(cores, len(tasks)) == 1:
            for i, task in enumerate(tasks):
                yield task(lambda share, i=i: show((i + share) / len(tasks)))  # type: ignore[misc]
            return
        online.warm_ingest()  # once, or each process might compile it
        online.warm_learning()
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool, coming, ahead = (
            ProcessPoolExecutor(min(cores, len(tasks)), context, end_with_parent),
            deque[Future[T]](),
            4 * cores,
        )
        try:
            for i in range(len(tasks) + ahead):
                coming.extend(pool.submit(task, unseen) for task in tasks[i : i + 1])
                if i >= ahead:
                    yield coming.popleft().result()
                    show((i + 1 - ahead) / len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)
