"""How much one request may hold. Each limit is far above real use, and bounds a worker's memory."""

import zlib

from service.errors import BadInputError, TooLargeError, UnsupportedError

MIB = 1 << 20
INGEST_BYTES = 32 * MIB
CALIBRATION_BYTES = 96 * MIB
INGEST_VALUES = 500_000
SAMPLE_VALUES = 2_000_000
CALIBRATION_ITEMS = 4 * SAMPLE_VALUES  # with timestamps, labels and an incident
GROUP_SAMPLE_VALUES = 3 * SAMPLE_VALUES
BULK_RECORDS = 100_000
LABELS = 64
COLUMNS = 16_384  # as many as a spreadsheet has
FILE_SERIES = 20_000
FILE_PLACES = 200_000_000  # in the rows that a command makes of a group's series
NAMES = 500 * FILE_SERIES  # characters, in the names that are joined from a key and a header


def within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeError(f"The request holds over {limit:,} {what}. Split it into smaller ones.")


def inflate(body: bytes, encoding: str, limit: int) -> bytes:
    """The body without its Content-Encoding. Gzip is known by its own mark, header or not."""
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise UnsupportedError(f"Content-Encoding {encoding[:40]!r} is not supported. Use gzip.")
    if not body.startswith(b"\x1f\x8b"):
        if "gzip" in encoding:
            raise BadInputError("The body is not gzip. Compress it, or drop Content-Encoding.")
        return body
    parts, size = [], 0
    while body:  # gzip files may be joined end to end
        stream = zlib.decompressobj(wbits=31)
        try:
            parts.append(stream.decompress(body, limit + 1 - size))
        except zlib.error as error:
            raise BadInputError(f"The gzip data is damaged ({error}). Send it again.") from error
        size += len(parts[-1])
        within(size, limit, "bytes after decompression")
        within(len(parts), 256, "gzip members")
        if not stream.eof:
            raise BadInputError("The gzip data is cut short. Send all of it.")
        body = stream.unused_data.lstrip(b"\0")
    return b"".join(parts)
