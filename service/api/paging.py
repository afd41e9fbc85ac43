"""Limits and cursors for lists."""

import base64
from typing import Annotated

from fastapi import Query

from service.errors import BadInputError

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str, Query(description="The `next` of the page before.", max_length=8000)]
USUAL = 100


def encode(position: str | int | None) -> str | None:
    return (
        None
        if position is None
        else base64.urlsafe_b64encode(f"@{position}".encode()).decode().rstrip("=")
    )


def decode(cursor: str) -> str:
    try:
        position = base64.urlsafe_b64decode(cursor + "==").decode()
    except ValueError:
        position = "?"
    if cursor and position[:1] != "@":
        raise invalid()
    return position[1:]


def invalid() -> BadInputError:
    return BadInputError(
        "cursor is not from this list. Pass the `next` of the page before, unchanged."
    )
