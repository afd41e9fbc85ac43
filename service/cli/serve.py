"""`tocsin serve`: the embedded server if there is to be one, and the workers."""

import contextlib
import errno
import logging.config
import multiprocessing
import os
import signal
import socket
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from service.compiling import notice as compile_notice
from service.config import Config
from service.errors import SetupError, UnavailableError
from service.ingest import warm
from service.jobs.keeper import Keeper, reach, share
from service.jobs.pool import end_with_parent
from service.store import embedded
from service.store.connection import check_at_start

if TYPE_CHECKING:
    from service.api.app import Application

log = logging.getLogger(__name__)

_KEEPER_AT, _EMBEDDED_IN = "TOCSIN_WORKER_KEEPER", "TOCSIN_WORKER_DATA_DIR"
_DRAIN_SECONDS = 25
# Longer than clients and proxies keep an idle connection, so that they are the ones to close it.
_KEEP_ALIVE_SECONDS = 75
# A worker that was starting when its service was killed holds the port until its imports are done.
_PORT_SECONDS = 20
_LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(message)s"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    # httpx logs each URL at INFO, and a sink's URL may be a secret.
    "loggers": {"service": {"level": "INFO"}},
}


class _Supervisor(Multiprocess):
    """It would restart its workers on SIGHUP."""

    keeper: Keeper

    def handle_hup(self) -> None:
        self.keeper.signalled = True


def run(file: Path | None, flags: dict[str, Any]) -> None:
    keeper = Keeper(file, flags)
    config = keeper.config
    logging.config.dictConfig(_LOGGING)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, lambda *_: setattr(keeper, "signalled", True))
    with contextlib.ExitStack() as stack:
        url = config.redis_url
        if url is None:
            directory = (config.data_dir or Path("tocsin-data")).expanduser().resolve()
            url = stack.enter_context(embedded.running(directory))
            log.info("Data is kept in %s", directory)
        os.environ[_EMBEDDED_IN] = "" if config.redis_url else str(directory)
        _check_port(config)
        try:
            check_at_start(url)
        except UnavailableError as error:
            raise SetupError(str(error)) from error
        notice = compile_notice.arrange()
        warm.watching()  # once, before the workers all want it
        if notice.given:
            warm.everything()  # at the low priority of fits, a busy machine would take minutes
        for sink in config.all_sinks:
            log.info("Events go to sink %s", sink.name)
        if not config.all_sinks:
            log.info("No sink is set, so alarms show only in the API, the page and /metrics.")
        log.info("Tocsin is starting at %s", config.address)
        if config.public_url:
            log.info("It listens on %s, port %d.", config.host, config.port)
        keeper.store_url = url
        os.environ[_KEEPER_AT] = share(keeper)
        served = uvicorn.Config(
            f"{__name__}:worker",
            factory=True,
            host=config.host,
            port=config.port,
            workers=config.workers,
            log_config=_LOGGING,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            # By name, so that a new worker answers health checks while it imports this.
            http="service.api.protocol:LimitedProtocol",
            ws="none",
            lifespan="on",
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
            timeout_worker_healthcheck=8,  # also how long a worker killed during a check is missed
        )
        if config.workers > 1:
            supervisor = _Supervisor(served, sockets=[served.bind_socket()])
            supervisor.keeper = keeper
            supervisor.run()
        else:
            (server := uvicorn.Server(served)).run()
            if not server.started:
                sys.exit(STARTUP_FAILURE)


def worker() -> "Application":
    end_with_parent()
    if multiprocessing.parent_process():  # which gets a signal to the whole group too
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from service.api.app import Application  # a supervisor has no use for the routes

    directory = os.environ[_EMBEDDED_IN]
    return Application(reach(os.environ[_KEEPER_AT]), Path(directory) if directory else None)


def _check_port(config: Config) -> None:
    error = _listening_error(config)
    if error and error.errno == errno.EADDRINUSE and config.workers > 1:
        log.warning("Port %d is in use. Waiting up to %d seconds.", config.port, _PORT_SECONDS)
        deadline = time.monotonic() + _PORT_SECONDS
        while (error := _listening_error(config)) and time.monotonic() < deadline:
            time.sleep(0.2)
    if error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise SetupError(
            f"Cannot listen on {config.host}:{config.port}: {reason}. Choose another --port or --host."
        ) from error


def _listening_error(config: Config) -> OSError | None:
    family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
    try:
        socket.create_server((config.host, config.port), family=family).close()
    except OSError as error:
        return error
    return None
