"""Processes for fitting, so that no calibration ever runs on the event loop or shares its lock."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import ParamSpec, TypeVar

from service import collector
from service.errors import TooLargeError, UnavailableError

P = ParamSpec("P")
T = TypeVar("T")

_NICENESS = 15
_DESCRIPTORS = "/proc/self/fd"
# No fit takes nearly so long, even behind a full queue. One that does would block all others for ever.
LONGEST_SECONDS = 1800.0


def end_with_parent() -> None:
    """Exit at once if the process that started this one is killed."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()


def _begin() -> None:
    end_with_parent()
    # A signal meant for the service must leave a fit to finish. A new session would do that too, but
    # Linux gives each session an equal share of the processor, whatever its niceness.
    os.setpgid(0, 0)
    os.nice(_NICENESS)
    collector.relax()


def _open_files() -> list[int]:
    """This process's descriptors, apart from the standard streams."""
    listed = map(int, os.listdir(_DESCRIPTORS))  # with the listing's own, which is closed by now
    return [each for each in listed if each > 2 and os.path.lexists(f"{_DESCRIPTORS}/{each}")]


def _begin_forked(inherited: list[int]) -> None:
    """Give up the worker's port, connections and locks, which must end when the worker does."""
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    # They are replaced and not closed, since the objects that own them may yet close their numbers.
    with open(os.devnull) as nothing:
        for each in inherited:
            os.dup2(nothing.fileno(), each)
    _begin()


class Pool:
    """One process with a bounded queue. If there is none, or it has died, the next fit starts one."""

    def __init__(self, most_waiting: int) -> None:
        self._room = most_waiting
        self._executor: ProcessPoolExecutor | None = None

    def fork(self) -> None:
        """Start the process as a copy of this one, to share its imports and compiled code.

        Call this before any work begins, since the copy would wait for ever for a lock that another
        thread held. Only Linux's system libraries are safe to use in a copy.
        """
        if sys.platform == "linux" and os.path.isdir(_DESCRIPTORS):
            context = multiprocessing.get_context("fork")
            self._executor = ProcessPoolExecutor(1, context, _begin_forked, (_open_files(),))
            self._executor.submit(int)  # an executor starts its process for its first task

    async def run(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        if self._room <= 0:
            raise UnavailableError(
                "Too many calibrations are waiting. Send this one again shortly."
            )
        if self._executor is None:
            self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin)
        executor = self._executor
        self._room -= 1
        try:
            async with asyncio.timeout(LONGEST_SECONDS):
                return await asyncio.wrap_future(executor.submit(function, *args, **kwargs))
        except TimeoutError as error:
            if self._executor is executor:
                self.close()
            raise UnavailableError("The fit took too long, and was stopped.") from error
        except MemoryError as error:
            raise TooLargeError(
                "There is not enough memory to fit this. Give a smaller sample."
            ) from error
        except BrokenExecutor as error:
            if self._executor is executor:
                self._executor = None
            raise UnavailableError("The fitting process stopped. Send this again.") from error
        finally:
            self._room += 1

    def close(self) -> None:
        """Stop at once. A fit changes nothing until its worker commits it."""
        if self._executor:
            for process in list(self._executor._processes.values()):
                process.kill()
            self._executor.shutdown(cancel_futures=False)
            self._executor = None
