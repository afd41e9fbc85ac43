"""A word before the first run's compiling, which would otherwise look like a hang."""

from functools import cache

import click
from numba.core import event


class _Notice(event.Listener):
    """numba tells it only of code that is not in the cache."""

    given = False

    def on_start(self, compiling: event.Event) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(
            ("calibration.", "service.")
        )
        if ours and not self.given:
            self.given = True
            click.echo("Compiling the detector. This takes under a minute, once.", err=True)

    def on_end(self, _: event.Event) -> None:
        """Its base class requires this."""


@cache  # once, however often it is asked for
def arrange() -> _Notice:
    event.register("numba:compile", notice := _Notice())
    return notice
