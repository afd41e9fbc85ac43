"""What can go wrong with a request. Each message names the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class TocsinError(Exception):
    """An error that a user can act on, with the HTTP status that stands for it."""

    status = 500


class BadInputError(TocsinError):
    status = 422


class NotFoundError(TocsinError):
    status = 404


class ConflictError(TocsinError):
    status = 409


class TooLargeError(TocsinError):
    status = 413


class UnsupportedError(TocsinError):
    status = 415


class UnavailableError(TocsinError):
    """The same request may succeed later."""

    status = 503


class NoRoomError(UnavailableError):
    """Redis is full, but can still delete."""


class SetupError(TocsinError):
    """The service cannot start as configured."""


@contextmanager
def as_bad_input(kind: type[Exception]) -> Iterator[None]:
    """Translates a lower layer's refusal, whose message already names the cause."""
    try:
        yield
    except kind as error:
        raise BadInputError(str(error)) from error
