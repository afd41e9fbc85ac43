"""The connection to Redis, one server or a cluster, made on first use and again after any failure.

A command whose reply is lost may have run, so nothing is repeated here unless Redis said that it
did not run. Every other failure reaches the caller as `UnavailableError`, within a few seconds.
"""

import asyncio
import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import ConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from calibration.formats import FORMAT
from service.errors import NoRoomError, UnavailableError
from service.store import codec, disk, keys, requirements

_TIMEOUT_SECONDS = 3.0
# A cluster's client looks for a new primary only after a timeout of its own, so that must come first.
_NODE_TIMEOUTS = {"socket_timeout": 2.0, "socket_connect_timeout": 1.0}
_CONNECTIONS = 4096
# A cluster refuses a script, without running it, while its slot is on the move.
_NOT_RUN = (exceptions.TryAgainError, exceptions.AskError, exceptions.ClusterError)
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError, TimeoutError)

T = TypeVar("T")


@dataclass(frozen=True)
class Script:
    """A file under lua/. With no flags, Redis refuses it outright when it has no room to write."""

    name: str
    flags: str = ""

    @cached_property
    def source(self) -> str:
        body = (files("service.store") / "lua" / f"{self.name}.lua").read_text()
        return f"#!lua flags={self.flags}\n{body}"

    @cached_property
    def sha(self) -> str:
        return hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


_STAMP = Script("stamp", "allow-oom")
_DENIED = Script("denied", "no-writes")
_LAST_KEY = Script("last_key", "no-writes")


class Connection:
    def __init__(self, url: str, embedded_in: Path | None = None) -> None:
        self._url, self._embedded_in = url, embedded_in
        self._client: Redis | RedisCluster | None = None
        self._connecting = asyncio.Lock()
        self.failed_at = 0.0  # by the event loop's clock

    async def partitions(self) -> list[list[int]]:
        """The shards, in groups that one script may touch together."""
        return await self.by_partition(range(keys.SHARDS))

    async def by_partition(self, shards: Sequence[int]) -> list[list[int]]:
        """The positions in `shards`, in groups that one script may touch together."""
        groups, clustered = defaultdict(list), await self.clustered()
        for position, shard in enumerate(shards):
            groups[shard if clustered else 0].append(position)
        return list(groups.values())

    async def clustered(self) -> bool:
        return isinstance(self._client or await self._guarded(self._connect), RedisCluster)

    async def run(self, script: Script, keys: Sequence[str | bytes], *args: Any) -> Any:
        async def call() -> Any:
            try:
                return await self._execute("EVALSHA", script.sha, len(keys), *keys, *args)
            except exceptions.NoScriptError:
                return await self._execute("EVAL", script.source, len(keys), *keys, *args)

        return await self._guarded(call)

    async def command(self, *args: Any) -> Any:
        return await self._guarded(lambda: self._execute(*args))

    async def each(self, work: Callable[[list[int]], Awaitable[T]]) -> list[T]:
        """The results of some work on each partition."""
        return await asyncio.gather(*map(work, await self.partitions()))

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()

    def check_disk(self, needed: int = disk.LEAST) -> None:
        """Raise if the embedded server has less room than this."""
        if self._embedded_in and (shortage := disk.shortage(self._embedded_in, needed)):
            raise UnavailableError(shortage)

    async def risks(self) -> list[str]:
        """How this Redis could lose what it is given."""
        client = self._client or await self._guarded(self._connect)
        where: dict[str, Any] = (
            {"target_nodes": "primaries"} if isinstance(client, RedisCluster) else {}
        )

        async def ask() -> Any:
            with contextlib.suppress(exceptions.NoPermissionError):
                return await client.info(**where)

        if not (info := await self._guarded(ask)):
            return [
                "This Redis user may not run INFO, so Redis's settings are not checked. Be sure of "
                "appendonly yes and maxmemory-policy noeviction."
            ]
        nodes = [info] if "redis_version" in info else list(info.values())
        found = []
        if any(node.get("maxmemory_policy", "noeviction") != "noeviction" for node in nodes):
            found.append(
                "Redis may evict keys, and streams with them. Set maxmemory-policy noeviction."
            )
        if not all(node.get("aof_enabled") for node in nodes):
            found.append(
                "Redis keeps no append-only file on disk, so a restart loses state and alarms. "
                "Set appendonly yes and appendfsync always."
            )
        return found

    async def _execute(self, *args: Any) -> Any:
        client = self._client or await self._connect()
        while True:
            try:
                return await client.execute_command(*args)
            except exceptions.ClusterDownError:
                raise
            except exceptions.ReadOnlyError:
                if isinstance(client, Redis):  # after a failover, its address may lead elsewhere
                    await client.connection_pool.disconnect(inuse_connections=False)
                raise
            except _NOT_RUN:
                await asyncio.sleep(0.02)

    async def _guarded(self, call: Callable[[], Awaitable[T]]) -> T:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                result = await call()
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError  # redis-py can swallow one on Python 3.11
                return result
        except _FAILURES as error:
            self.failed_at = asyncio.get_running_loop().time()
            if isinstance(error, exceptions.ConnectionError | OSError):
                self.check_disk(disk.AMPLE)  # the server stops when it cannot write
            full = isinstance(error, exceptions.OutOfMemoryError)
            raise (NoRoomError if full else UnavailableError)(_explain(error)) from error

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                options: dict[str, Any] = {
                    "retry": Retry(NoBackoff(), 0),
                    "socket_timeout": None,  # each call has a deadline of its own
                    "max_connections": _CONNECTIONS,
                    "protocol": 2,
                }
                server = Redis.from_pool(ConnectionPool.from_url(self._url, **options))
                client: Redis | RedisCluster = server
                try:
                    if await requirements.is_cluster(server):
                        await client.aclose()
                        client = await RedisCluster.from_url(
                            self._url, require_full_coverage=False, **options | _NODE_TIMEOUTS
                        ).initialize()
                    await requirements.check_permissions(client, _DENIED.source)
                    stored = await client.execute_command("GET", keys.FORMAT)
                    codec.check(stored, "The data in Redis")
                    if stored is None or int(stored) < FORMAT:  # older releases now stay out
                        await client.execute_command("EVAL", _STAMP.source, 1, keys.FORMAT, FORMAT)
                    if client is server:
                        await requirements.check_unsharded(server, _LAST_KEY.source)
                except BaseException:
                    await client.aclose()
                    raise
                self._client = client
            return self._client


def check_at_start(url: str) -> None:
    """Raise if this Redis is unfit, or holds a newer format. One that is down is checked later."""

    async def connect() -> None:
        connection = Connection(url)
        try:
            await connection.clustered()
        finally:
            await connection.close()

    requirements.check_url(url)
    try:
        asyncio.run(connect())
    except (TypeError, LookupError):  # the client checks some options only as it uses them
        raise UnavailableError("An option in the Redis URL cannot be used. Remove it.") from None
    except UnavailableError as error:
        if not isinstance(error.__cause__, _FAILURES) or requirements.lasting_fault(error):
            raise
        if fault := requirements.tls_fault(url):
            raise UnavailableError(fault) from error


def _explain(error: Exception) -> str:
    if isinstance(error, exceptions.OutOfMemoryError):
        return "Redis is full. Raise its maxmemory or delete streams, then send this again."
    if fault := requirements.lasting_fault(error):
        return fault
    if isinstance(error, exceptions.ResponseError) and not isinstance(
        error, exceptions.ClusterError
    ):
        return f"Redis refused a command ({str(error)[:160]}). Check Redis, then send this again."
    return (
        f"Redis is not answering ({type(error).__name__}). Send this again shortly; an "
        "Idempotency-Key or timestamps make that safe."
    )
