"""Bytes to text."""

import codecs

from service.errors import BadInputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")


def decode(data: bytes, encoding: str | None = None, legacy: bool = True) -> str:
    """Text in the encoding that it marks or that is given; else UTF-16 or UTF-8, if it is either.

    With `legacy`, anything else is read as Windows-1252. That is safe for a table, whose digits are
    the same in every legacy encoding.
    """
    if data.startswith(_SPREADSHEETS):
        raise BadInputError("This is a spreadsheet or an archive, not text. Save it as CSV.")
    name = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:200]
    if name is None and head.count(0) > len(head) / 4:
        name = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if name and codecs.lookup(name).name in ("idna", "punycode"):
            raise LookupError(name)  # they are for host names, and take quadratic time
        return data.decode(name or "utf-8").lstrip("\ufeff")
    except LookupError as error:
        raise BadInputError(
            f"The encoding {name!r:.40} is unknown. Try utf-8 or cp1252."
        ) from error
    except ValueError as error:
        if name is None and legacy:
            return data.decode("cp1252", "replace")
        raise BadInputError(
            f"The text is not valid {name or 'utf-8'}. Save it as UTF-8."
        ) from error
