"""Finding the line of a TOML file at which a fault lies. The parser keeps no positions."""

import contextlib
import re
import tomllib
from bisect import bisect_left
from functools import cache
from typing import Any

from pydantic import ValidationError

Place = tuple[str | int, ...]


class MisplacedError(ValueError):
    """A fault that only the whole configuration shows, with the `place` at which to mend it."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place = place


def place_of(error: ValidationError) -> Place:
    """Where the first fault is. A table's own check begins its message with the field."""
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, MisplacedError):
        return cause.place
    named = re.split("[: ]", str(cause or ""))[0].split(".")
    return (*fault["loc"], *(int(part) if part.isdecimal() else part for part in named))


def line_of(text: str, place: Place) -> int | None:
    """The line that gives this key, or else the nearest table or list around it."""
    lines = text.split("\n")

    @cache
    def depth(count: int) -> int | None:
        """How much of the place the first lines hold. None if they end inside a value."""
        for ending in ("\n", "\n]"):
            with contextlib.suppress(tomllib.TOMLDecodeError):
                return _depth(tomllib.loads("\n".join(lines[:count]) + ending), place)
        return None

    def reached(count: int) -> int:
        return next(d for n in range(count, len(lines) + 1) if (d := depth(n)) is not None)

    whole = reached(len(lines))
    return bisect_left(range(len(lines) + 1), whole, key=reached) if whole else None


def _depth(document: Any, place: Place) -> int:
    for depth, part in enumerate(place):
        try:
            document = None if isinstance(document, str) else document
            document = document[part]
        except (LookupError, TypeError):
            return depth
    return len(place)
