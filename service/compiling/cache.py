"""A place for numba's cache, for a user who can write to none of those that numba tries.

numba runs what it finds in its cache, so a directory that anyone else could write is never used.
"""

import contextlib
import os
import stat
import sys
import tempfile
from pathlib import Path

_VARIABLE = "NUMBA_CACHE_DIR"


def provide() -> None:
    """Call before numba is imported. If there is no safe place, code is compiled at every start."""
    if any(map(_writable, _usual_places())):
        return
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"tocsin-cache-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        found = private.lstat()
        if (
            stat.S_ISDIR(found.st_mode)
            and found.st_uid == os.getuid()
            and not found.st_mode & 0o077
        ):
            os.environ[_VARIABLE] = str(private)


def _usual_places() -> list[Path]:
    if sys.platform == "darwin":
        caches = os.path.expanduser("~/Library/Caches")
    else:
        caches = os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache"))
    chosen = [Path(os.environ[_VARIABLE])] if os.environ.get(_VARIABLE) else []
    beside_the_code = Path(__file__).parents[2] / "calibration" / "engine" / "__pycache__"
    return [*chosen, beside_the_code, Path(caches) / "numba"]


def _writable(directory: Path) -> bool:
    """Whether a directory can be written, or made."""
    directory = directory.absolute()
    nearest = next(each for each in (directory, *directory.parents) if os.path.exists(each))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
