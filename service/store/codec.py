"""A stream's parts, to and from the bytes in Redis."""

import zlib
from datetime import datetime
from typing import Any, get_args

from cramjam import snappy
from msgspec.structs import astuple
from pydantic_core import from_json, to_json

from calibration import Calibration
from calibration.formats import Buffer, FormatError, compress, decompress, readable
from calibration.online import (
    Encoded,
    Intake,
    Json,
    Profile,
    Program,
    Settings,
    Status,
    Stream,
    program_of,
)
from service.errors import UnavailableError
from service.observations import is_group

STATUSES: tuple[Status, ...] = get_args(Status)
_LARGE = 1 << 16
# The first format in which a stream's state is compressed.
_COMPRESSED_SINCE = 3


def check(stored: bytes | None, what: str) -> None:
    try:
        if stored is not None:
            readable(stored, what)
    except FormatError as error:
        raise UnavailableError(str(error)) from error


def dump(value: Any) -> bytes:
    return to_json(value, inf_nan_mode="null")


def dump_profile(profile: Profile) -> bytes:
    return compress(dump(profile.stored()))


def load_stream(version: bytes, profile: bytes, state: bytes, whole: bool = True) -> Stream:
    """A stream in today's format, as yet with no program."""
    fields = from_json(decompress(profile))
    if int(version) >= _COMPRESSED_SINCE and not is_group(fields["name"]):
        state = bytes(snappy.decompress_raw(state))
    return Stream.stored(int(version), fields, state, whole)


def dump_state(stream: Stream) -> bytes:
    """A list reads only the start of a group's state, so that is stored as it is."""
    return stream.state.tobytes() if stream.profile.is_group else compressed_state(stream.state)


def compressed_state(state: Buffer) -> bytes:
    """Every observation writes its stream's state again, and two thirds of that are zeros and repeats."""
    return bytes(snappy.compress_raw(state.data))


def load_profile(version: bytes, profile: bytes) -> Profile:
    return Profile.upgraded(from_json(decompress(profile)), int(version))


def dump_settings(settings: Settings) -> bytes:
    return compress(settings.model_dump_json(exclude_defaults=True).encode())


def load_settings(data: bytes) -> Settings:
    return Settings.model_validate_json(decompress(data))


def dump_fit(calibration: Calibration, memory: bytes, excerpts: bytes) -> Encoded:
    return Encoded(
        compress(calibration.to_json().encode()), dump_bytes(memory), dump_bytes(excerpts)
    )


def load_calibration(data: bytes) -> Calibration:
    return Calibration.from_json(decompress(data))


def dump_bytes(data: bytes) -> bytes:
    """What is large is a group's memory, which was compressed where it was made."""
    return zlib.compress(data, 0 if len(data) > _LARGE else -1) if data else b""


def load_bytes(data: bytes | None) -> bytes:
    return decompress(data) if data else b""


def fit_of(profile: Profile) -> str:
    """What identifies a stream's calibration."""
    return f"{profile.epoch}:{profile.version}"


def listing(profile: Profile) -> str:
    """A stream's entry in its shard's index, which sorts those in alarm first."""
    return f"{codes(profile.is_group)[STATUSES.index(profile.status)]}{profile.name}"


def codes(groups: bool) -> str:
    """What stands for each status in the index, and then what follows the last."""
    return ("abcdefghij" if groups else "0123456789")[: len(STATUSES) + 1]


def dump_alarm(alarm: Json) -> bytes:
    return compress(dump(alarm))


def load_alarm(data: bytes) -> Json:
    alarm: Json = from_json(decompress(data))
    return alarm


def alarm_listing(name: str, number: int, alarm: Json) -> str:
    """An alarm's entry in its shard's list, which sorts by when it was raised."""
    milliseconds = round(datetime.fromisoformat(alarm["raised_at"]).timestamp() * 1000)
    return f"{milliseconds:014d}|{number:012d}|{name}"


def load_program(data: bytes) -> Program:
    return program_of(from_json(decompress(data)))


def dump_receipt(fingerprint: str, answer: Intake) -> bytes:
    return dump([fingerprint, astuple(answer)])


def load_receipt(data: bytes) -> tuple[str, Intake]:
    fingerprint, answer = from_json(data)
    return fingerprint, Intake(*answer)
