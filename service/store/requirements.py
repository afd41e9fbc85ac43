"""What Tocsin needs of Redis and of its URL, and the cause and remedy when something is lacking.

These are faults that waiting will not mend, so they stop the start. No message repeats the URL, which
may hold a password.
"""

import contextlib
import inspect
import json
import re
import socket
import ssl
from typing import Any
from urllib.parse import parse_qs, urlsplit

from redis import exceptions
from redis.asyncio import ConnectionPool, Redis, RedisCluster, SSLConnection

from service.errors import UnavailableError
from service.store import keys

# Every command that the store uses, with arguments that Redis would accept. K stands for a key.
COMMANDS = {
    name: arguments.split()
    for names, arguments in {
        "TIME": "",
        "GET HGETALL HLEN LLEN LPOP UNLINK ZCARD": "K",
        "APPEND EXPIRE HDEL HEXISTS HGET HMGET LINDEX RPUSH SET ZREM": "K 0",
        "HINCRBY HSET LRANGE LSET LTRIM ZADD ZLEXCOUNT ZRANGE": "K 0 0",
        "ZRANGEBYLEX ZREMRANGEBYLEX ZREMRANGEBYRANK": "K 0 0",
        "EVAL EVALSHA": "0 1 K",
    }.items()
    for name in names.split()
}
# One key of each family, by how it begins.
_KEYS = (
    keys.FORMAT,
    keys.COUNTERS,
    keys.ENROLLED,
    keys.MAINTENANCE,
    keys.query("0"),
    keys.request("0"),
    keys.sink_state("0"),
    keys.turn("0", 0),
    keys.stream(0, "0"),
)
_GRANT = "Give the Redis user: ~tocsin:* +@all -@dangerous"
_PROBE_SECONDS = 1.0
_ACROSS_SHARDS = re.compile(r"slot|shard|cross|same (node|server|backend)", re.IGNORECASE)


def check_url(url: str) -> None:
    try:
        pool = ConnectionPool.from_url(url)
    except ValueError as error:
        raise UnavailableError(f"The Redis URL is not valid. {error} Correct it.") from None
    known = {"max_connections"} | {
        name
        for kind in pool.connection_class.__mro__
        for name in inspect.signature(kind).parameters
    }
    query = urlsplit(url).query
    for name in parse_qs(query):
        if name in known - {"decode_responses", "kwargs"}:
            continue
        if "@" in query:
            raise UnavailableError(
                "The Redis URL has an unknown option. Percent-encode its password."
            )
        remedy = "Remove it"
        if name.startswith(("ssl", "tls")):
            remedy += "; for TLS, begin the URL with rediss:// and give any ssl_ca_certs=FILE"
        raise UnavailableError(f"The Redis URL cannot take the option {name[:40]!r}. {remedy}.")
    try:
        connection = pool.make_connection()
        if isinstance(connection, SSLConnection):
            connection.ssl_context.get()
    except OSError as error:
        raise UnavailableError(
            f"A file named in the Redis URL cannot be used ({error.strerror}). ssl_ca_certs, "
            "ssl_certfile and ssl_keyfile each take a PEM file."
        ) from None
    except (exceptions.RedisError, TypeError, ValueError, AttributeError):
        raise UnavailableError("An option in the Redis URL has a bad value. Correct it.") from None


async def is_cluster(client: Redis) -> bool:
    """Whether a server is a cluster's node. Raises if it is too old, or a Sentinel."""
    try:
        reply = await client.execute_command("HELLO")  # unlike INFO, open to every user
        pairs = (
            reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
        )
        fields = {name.decode(): value for name, value in pairs}
        version, mode = fields["version"].decode(), fields["mode"].decode()
    except exceptions.ResponseError:  # an old server, or a proxy
        info = await client.info()
        version, mode = str(info["redis_version"]), info.get("redis_mode")
    if mode == "sentinel":
        raise UnavailableError(
            "The Redis URL's address is a Sentinel, which Tocsin does not follow. Give an address "
            "that always leads to the primary, or use Redis Cluster."
        )
    if int(version.split(".")[0]) < 7:
        raise UnavailableError("Tocsin needs Redis 7.0 or later. Upgrade Redis.")
    return bool(mode == "cluster")


async def check_permissions(client: Redis | RedisCluster, script: str) -> None:
    asked = {
        name: [name, *(keys.FORMAT if word == "K" else word for word in arguments)]
        for name, arguments in sorted(COMMANDS.items())
    } | {key: ["EVAL", "0", "1", key] for key in _KEYS}
    commands = json.dumps(list(asked.values()))
    if denied := await client.execute_command("EVAL", script, 1, keys.FORMAT, commands):
        lacking = ", ".join(list(asked)[position - 1] for position in denied)
        raise UnavailableError(f"Redis's ACL does not let this user use {lacking}. {_GRANT}")


async def check_unsharded(client: Redis, script: str) -> None:
    """Raise if what passes for one server is several behind a proxy. `keys.FORMAT` must be set.

    Such a proxy refuses a script with keys of several shards, or runs it where its first key is.
    """
    places = [keys.totals(shard) for shard in range(keys.SHARDS)]
    probes = client.pipeline(transaction=False)
    for first in places:
        probes.execute_command("EVAL", script, len(places) + 2, first, *places, keys.FORMAT)
    for reply in await probes.execute(raise_on_error=False):
        if isinstance(reply, exceptions.RedisError) and not _ACROSS_SHARDS.search(str(reply)):
            raise reply
        if not isinstance(reply, bytes):
            raise UnavailableError(
                "This Redis is sharded behind a proxy, so a script cannot use keys of several slots, "
                "as Tocsin's do. Use a database with one shard, or one that speaks Redis Cluster's "
                "protocol."
            )


def lasting_fault(error: BaseException | None) -> str | None:
    """The cause and remedy, if an error or one behind it will not pass by itself."""
    if error is None:
        return None
    text = str(error)[:160]
    if isinstance(error, exceptions.AuthenticationError):
        return "Redis refused the password. Correct it in the Redis URL."
    if isinstance(error, exceptions.NoPermissionError):
        return f"Redis's ACL refused a command ({text}). {_GRANT}"
    if isinstance(error, exceptions.InvalidResponse):
        return "What answers at the Redis URL is not Redis. Correct its host and port."
    if isinstance(error, exceptions.ResponseError):
        if "DB index" in text or "SELECT is not allowed" in text:
            return "Redis has no such database. Remove its number from the Redis URL."
        if text.startswith("unknown command"):
            command = text.partition(",")[0]  # the rest repeats its arguments
            return f"Redis lacks a command ({command}). Use Redis 7.0 or later, with none renamed."
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"Redis's certificate is not trusted ({error.verify_message}). Correct it, or name its "
            "authority in the Redis URL: ?ssl_ca_certs=FILE."
        )
    if isinstance(error, ssl.SSLError) and "ALERT" in (getattr(error, "reason", None) or ""):
        return (
            f"Redis refused the TLS connection ({error.reason}). If it asks for a client's "
            "certificate, give ssl_certfile and ssl_keyfile in the Redis URL."
        )
    return lasting_fault(error.__cause__ or error.__context__)


def tls_fault(url: str) -> str | None:
    """The cause and remedy, if a server that seems down only disagrees with the URL about TLS."""
    connection: Any = ConnectionPool.from_url(url).make_connection()
    if not hasattr(connection, "port"):
        return None
    address, secure = (connection.host, connection.port), isinstance(connection, SSLConnection)
    context = connection.ssl_context.get() if secure else ssl.create_default_context()
    try:
        with (
            socket.create_connection(address, _PROBE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=connection.host) as wrapped,
            contextlib.suppress(TimeoutError),
        ):
            wrapped.recv(1)  # a server that wants a client's certificate says so only now
        speaks_tls, fault = True, None
    except OSError as error:
        fault = lasting_fault(error)
        speaks_tls = fault is not None
    if speaks_tls:
        return fault if secure else "Redis expects TLS. Begin the Redis URL with rediss://."
    if secure and _answers_in_plain_text(address):
        return "Redis does not use TLS on this port. Begin the Redis URL with redis://."
    return None


def _answers_in_plain_text(address: tuple[str, int]) -> bool:
    with contextlib.suppress(OSError), socket.create_connection(address, _PROBE_SECONDS) as plain:
        plain.sendall(b"PING\r\n")
        return plain.recv(1) in (b"+", b"-")
    return False
