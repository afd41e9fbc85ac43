"""Loading streams in order to change them."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from calibration.formats import FORMAT
from calibration.online import History, Intake, Stream
from service.store import codec, keys
from service.store.batch import Keys, pack
from service.store.connection import Connection, Script

_LOAD = Script("load", "allow-oom")


class Snapshot(Struct, frozen=True, gc=False):
    """A stream, or the lack of one, the token under which it was read, and its two main keys."""

    token: bytes
    stream: Stream | None
    places: tuple[bytes, bytes]
    outdated: bool = False  # it is stored in an older format
    terms: bytes = b""  # for a bulk write, once one has asked


class LoadRequest(NamedTuple):
    """A stream to load. `known` spares decoding its calibration again; `chunks` is -1 for all."""

    name: str
    known: Stream | None
    chunks: int
    reserve: bool
    receipts: Sequence[str]


class Loaded(NamedTuple):
    snapshot: Snapshot
    history: History | None
    answers: dict[str, tuple[str, Intake]]  # by receipt key: the fingerprint, and the answer given


def new_token() -> bytes:
    return b"t" + os.urandom(8).hex().encode()


async def load(
    connection: Connection, requests: Sequence[LoadRequest]
) -> list[Loaded | Exception | None]:
    """Streams of one partition. None stands for one that another worker has reserved."""
    declared, asked, places = Keys(), [], []
    for name, known, chunks, reserve, receipts in requests:
        shard = keys.shard_of(name)
        stream, history = keys.stream(shard, name), keys.history(shard, name)
        asked.append(
            {
                "name": name,
                "stream": declared[stream],
                "history": declared[history],
                "rows": bool(chunks) and declared[keys.rows(shard, name)],
                "known_fit": codec.fit_of(known.profile) if known else "",
                "chunks": chunks,
                "reserve": reserve,
                "receipts": [declared[keys.receipts(shard, key)] for key in receipts],
            }
        )
        places.append((stream.encode(), history.encode()))
    replies = await connection.run(_LOAD, list(declared), new_token(), pack(asked), FORMAT)
    found: list[Loaded | Exception | None] = []
    for request, place, reply in zip(requests, places, replies, strict=True):
        try:
            found.append(_loaded(request, place, *reply) if reply else None)
        except Exception as error:  # one unreadable stream must not fail the others
            found.append(error)
    return found


def _loaded(request: LoadRequest, places: tuple[bytes, bytes], *reply: Any) -> Loaded:
    version, token, state, stored_profile, calibration, history, rows, receipts = reply
    codec.check(version, f"Stream {request.name!r}")
    answers = {
        key: codec.load_receipt(receipt)
        for key, receipt in zip(request.receipts, receipts, strict=True)
        if receipt
    }
    if token is None:
        return Loaded(Snapshot(b"", None, places), None, answers)
    stream, program = codec.load_stream(version, stored_profile, state), None
    if calibration:
        program = codec.load_program(calibration)
    elif request.known and stream.profile.version:
        program = request.known.program
    stream = Stream(stream.profile, stream.state, program)
    past = History.of(history, stream, rows or ()) if request.chunks else None
    return Loaded(Snapshot(token, stream, places, int(version) < FORMAT), past, answers)
