"""Processes for fitting, so that no calibration ever runs on the event loop or shares its lock."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from service import collector
from service.errors import TooLargeError, UnavailableError

P = ParamSpec("P")
T = TypeVar("T")
_File = tuple[int, int]  # its device and inode

_NICENESS = 15
# No fit takes nearly so long, even behind a full queue. One that does would block all others for ever.
LONGEST_SECONDS = 1800.0
_DESCRIPTORS = "/proc/self/fd"
# Empty but while a pool forks, so that no other fork is touched.
_workers_files = ContextVar[frozenset[_File]]("workers_files", default=frozenset())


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


def _open_files() -> dict[int, _File]:
    """The file behind each of this process's descriptors, apart from the standard streams."""
    found = {}
    for number in map(int, os.listdir(_DESCRIPTORS)):
        with contextlib.suppress(OSError):  # it has been closed since
            status = os.fstat(number)
            found[number] = status.st_dev, status.st_ino
    return {number: file for number, file in found.items() if number > 2}


def _leave_worker() -> None:
    """In a copy of a worker, give up its signal handlers, port, connections and locks.

    This cannot wait for `_begin`. Before that multiprocessing connects the copy to the keeper, and if
    the service were killed just then, the copy would wait for ever at a socket that it held itself.
    """
    if not (theirs := _workers_files.get()):
        return
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    inherited = [number for number, file in _open_files().items() if file in theirs]
    # They are replaced and not closed, since the objects that own them may yet close their numbers.
    with open(os.devnull) as nothing:
        for descriptor in inherited:
            os.dup2(nothing.fileno(), descriptor)


os.register_at_fork(after_in_child=_leave_worker)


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
        if sys.platform != "linux" or not os.path.isdir(_DESCRIPTORS):
            return
        forking = _workers_files.set(frozenset(_open_files().values()))
        try:
            self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _begin)
            self._executor.submit(int)  # an executor starts its process for its first task
        finally:
            _workers_files.reset(forking)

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
