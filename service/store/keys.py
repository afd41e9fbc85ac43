"""Where things are kept. A stream's keys share its shard's hash tag, and so its cluster slot.

The tag comes first in every key, so no stream's name can supply one.
"""

import binascii
import itertools
import zlib

SHARDS = 16
FORMAT = "tocsin:format"
# The fields of a stream's hash that hold an encoded fit.
FIT_FIELDS = ("calibration", "memory", "scenes")
# Counters that no commit covers, such as request latencies.
COUNTERS = "tocsin:meters"
# Hash from an id to a window of maintenance, and a `version` that counts the changes.
MAINTENANCE = "tocsin:maintenance"
# Hash from a shared level to how many streams it will have, while a reload moves them to it.
SHARING = "tocsin:sharing"
# Set once every stream of an older format has been put in the queue of deadlines.
ENROLLED = "tocsin:enrolled"


def _tag(shard: int) -> str:
    """A tag whose slot lies mid-way through this shard's share of the slots, to spread them evenly."""
    width = 16384 // SHARDS
    return next(
        tag
        for tag in (f"{shard}.{n}" for n in itertools.count())
        if abs(binascii.crc_hqx(tag.encode(), 0) % 16384 - (shard + 0.5) * width) < width / 8
    )


_PREFIXES = [f"tocsin:{{{_tag(shard)}}}:" for shard in range(SHARDS)]


def shard_of(name: str) -> int:
    return zlib.crc32(name.encode()) % SHARDS


def stream(shard: int, name: str) -> str:
    """Hash: format, token (changed by every commit), state, profile, settings, fit, calibration, and
    for a tracked stream memory and scenes, which holds its excerpts. Once a user has edited its settings,
    unedited holds them as they were."""
    return f"{_PREFIXES[shard]}stream:{name}"


def history(shard: int, name: str) -> str:
    """List of chunks of history records, oldest first."""
    return f"{_PREFIXES[shard]}history:{name}"


def rows(shard: int, name: str) -> str:
    """List of a group's rows, one for each record of its history."""
    return f"{_PREFIXES[shard]}rows:{name}"


def epochs(shard: int) -> str:
    """Hash from the first part of an alarm's id to its stream."""
    return f"{_PREFIXES[shard]}epochs"


def brief(shard: int) -> str:
    """Sorted set of the alarms that count against a shared level, as "pool id", by when they passed."""
    return f"{_PREFIXES[shard]}brief"


def log(shard: int, name: str) -> str:
    """Hash from an alarm's number to the alarm."""
    return f"{_PREFIXES[shard]}log:{name}"


def surroundings(shard: int, name: str) -> str:
    """Hash from an alarm's number to the plot around it."""
    return f"{_PREFIXES[shard]}surroundings:{name}"


def receipts(shard: int, digest: str) -> str:
    """Hash from a stream to the answer that it gave the request with this idempotency key."""
    return f"{_PREFIXES[shard]}receipts:{digest}"


def request(digest: str) -> str:
    """The fingerprint of the bulk request with this idempotency key, then its answer once it has one,
    and a `+` for each attempt since."""
    return f"tocsin:request:{digest}"


def index(shard: int) -> str:
    """Sorted set of a status (a digit, or for a group a letter) followed by a name, in that order."""
    return f"{_PREFIXES[shard]}index"


def troubled(shard: int) -> str:
    """Sorted set of the names of streams that are not watched as was asked."""
    return f"{_PREFIXES[shard]}troubled"


def alarms(shard: int) -> str:
    """Sorted set of `milliseconds|number|name` for the latest alarms, in that order."""
    return f"{_PREFIXES[shard]}alarms"


def totals(shard: int) -> str:
    """Hash of running totals, of the sinks that have been sent anything (`sink:NAME`), and of how many
    streams share each level (`pool:ID`)."""
    return f"{_PREFIXES[shard]}totals"


def queue(shard: int, name: str) -> str:
    """Sorted set of streams by when work on them is due: `refit`, `plot`, `sink:NAME`, `silence` (any
    deadline for having no data), or `gone` (by when they went)."""
    return f"{_PREFIXES[shard]}queue:{name}"


def outbox(shard: int, sink: str) -> str:
    """Sorted set of `name NUL sequence NUL event`, in that order."""
    return f"{_PREFIXES[shard]}outbox:{sink}"


def attempts(shard: int, sink: str) -> str:
    """Hash from a stream to how its first undelivered event has fared."""
    return f"{_PREFIXES[shard]}attempts:{sink}"


def failed(shard: int, sink: str) -> str:
    """Sorted set of outbox entries that were given up on, each followed by `NUL error`."""
    return f"{_PREFIXES[shard]}failed:{sink}"


def failed_order(shard: int, sink: str) -> str:
    """List of the failed entries' `name NUL sequence`, oldest first."""
    return f"{_PREFIXES[shard]}failed-order:{sink}"


def election(shard: int, digest: str) -> str:
    """Which replica of a Prometheus is heard for a stream or a target, and when it last was."""
    return f"{_PREFIXES[shard]}election:{digest}"


def annotations(name: str) -> str:
    """Sorted set of the `notes`, or of the service's `record`, in the order of their arrival."""
    return f"{_PREFIXES[0]}annotations:{name}"


def readings(shard: int, turn: int) -> str:
    """Hash from a cumulative series' digest to its last two readings. Two such hashes take turns."""
    return f"{_PREFIXES[shard]}readings:{turn}"


def sink_state(sink: str) -> str:
    """Hash of what a sink has asked of all its senders: to wait, or to stop."""
    return f"tocsin:sink:{sink}"


def query(name: str) -> str:
    """Hash of how far a query has got, its problem, and its leases."""
    return f"tocsin:query:{name}"


def turn(task: str, period: int) -> str:
    """Set by the worker that does a task in this period."""
    return f"tocsin:turn:{task}:{period}"
