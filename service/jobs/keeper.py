"""The configuration in force, kept by the service's first process for all its workers.

They ask for it over a local socket, so its secrets reach neither Redis nor a disk, and a worker that
starts again gets what was last accepted, whatever the file holds by then.
"""

import logging
import os
import sys
import threading
import time
from dataclasses import dataclass, replace
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import Any, NamedTuple

from calibration.online import Json
from service import config
from service.config import Config, differences
from service.delivery import post
from service.errors import BadInputError, SetupError

log = logging.getLogger(__name__)

# A worker that has not reported for this long is not waited for.
_ABSENT_SECONDS = 10.0


@dataclass(frozen=True)
class Standing:
    """The last file that was accepted, and the `problem` with any that was read since."""

    version: int
    loaded_at: float
    needs_restart: tuple[str, ...] = ()
    problem: str | None = None
    streams: Json | None = None  # what became of them, once they all follow this version


class Proposal(NamedTuple):
    config: str  # as JSON
    changes: list[str]
    needs_restart: list[str]


class Orders(NamedTuple):
    """What a worker is to do: take up a newer `config`, `reload` for a signal, or `edit` the streams."""

    version: int
    config: str | None
    reload: bool
    edit: bool


class Keeper:
    def __init__(self, file: Path | None, flags: dict[str, Any]) -> None:
        self._file, self._flags = file, flags
        self.config = _usable(config.load(file, flags))
        self.store_url, self.signalled = self.config.redis_url, False
        self._standing, self._lock = Standing(1, time.time()), threading.Lock()
        self._workers: dict[int, tuple[int, float]] = {}

    def standing(self) -> Standing:
        return self._standing

    def current(self) -> tuple[int, str]:
        """The version, and the configuration as a worker takes it."""
        with self._lock:
            return self._standing.version, self._for_workers()

    def report(self, worker: int, version: int) -> Orders:
        """Note which version a worker has. One of them edits the streams, once all have the newest."""
        with self._lock:
            now, newest = time.monotonic(), self._standing.version
            self._workers[worker] = version, now
            self._workers = {w: r for w, r in self._workers.items() if now - r[1] < _ABSENT_SECONDS}
            agreed = all(each == newest for each, _ in self._workers.values())
            edit = agreed and self._standing.streams is None and worker == min(self._workers)
            if signalled := self.signalled:
                self.signalled = False
            return Orders(
                newest, self._for_workers() if version < newest else None, signalled, edit
            )

    def edited(self, version: int, streams: Json) -> None:
        with self._lock:
            if version == self._standing.version:
                self._standing = replace(self._standing, streams=streams)

    def consider(self, text: str) -> Proposal:
        """What a file with this text would come to, under the service's own flags and environment."""
        try:
            return self._proposal(config.parse(text, "The file", self._flags))
        except SetupError as error:
            raise BadInputError(str(error)) from None

    def reload(self) -> tuple[int, Proposal]:
        """Read the file again, and accept all of it or none."""
        with self._lock:
            try:
                proposal = self._proposal(_usable(config.load(self._file, self._flags)))
            except SetupError as error:
                self._standing = replace(self._standing, problem=str(error))
                log.error("The configuration stays as it was. %s", error)
                raise BadInputError(str(error)) from None
            self.config = Config.model_validate_json(proposal.config)
            version = self._standing.version + 1
            self._standing = Standing(version, time.time(), tuple(proposal.needs_restart))
        log.info("The configuration is reloaded: %s.", "; ".join(proposal.changes) or "no change")
        if proposal.needs_restart:
            log.warning("Only a restart changes %s.", ", ".join(proposal.needs_restart))
        return version, proposal

    def _proposal(self, new: Config) -> Proposal:
        fields, needs_restart = differences.without_restart(self.config, new)
        # It is checked again, since a token may have gone while the old host stays.
        new = config.checked(fields)
        return Proposal(new.model_dump_json(), differences.between(self.config, new), needs_restart)

    def _for_workers(self) -> str:
        store = {"redis_url": self.store_url, "data_dir": None}
        return self.config.model_copy(update=store).model_dump_json()


def _usable(found: Config) -> Config:
    for sink in found.all_sinks:
        post.trust(sink)
    return found


class _Server(BaseManager):
    """It answers only processes that have this one's key, which are those that it started."""


class _Client(BaseManager):
    pass


def share(keeper: Keeper) -> str:
    """Answer workers from now on. Gives the address, fit for an environment variable."""
    _Server.register("keeper", lambda: keeper)
    # An abstract socket needs no directory that can be written to, and leaves nothing behind.
    abstract = f"\0tocsin-{os.urandom(12).hex()}" if sys.platform == "linux" else None
    server = _Server(abstract).get_server()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return (abstract or str(server.address)).replace("\0", "@")


def reach(address: str) -> Keeper:
    """A stand-in for the keeper at this address. Its methods block."""
    _Client.register("keeper")
    client: Any = _Client("\0" + address[1:] if address.startswith("@") else address)
    client.connect()
    keeper: Keeper = client.keeper()
    return keeper
