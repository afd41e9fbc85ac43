"""How much room the embedded server has left, and what to say when that is too little."""

import contextlib
import resource
import shutil
from pathlib import Path

_MIB = 1 << 20
# With less room than this the disk counts as full.
LEAST = _MIB
# No commit is larger, so with this much room a failed write has some other cause.
AMPLE = 128 * _MIB


def room(directory: Path) -> int:
    """The bytes by which the server's file can grow, under any limit on a file's size too."""
    try:
        free = shutil.disk_usage(directory).free
    except OSError:  # the server's own failure will say more
        return AMPLE
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY:
        for file in directory.glob("appendonlydir/*.incr.aof"):
            with contextlib.suppress(OSError):
                free = min(free, limit - file.stat().st_size)
    return max(free, 0)


def shortage(directory: Path, needed: int) -> str | None:
    """The cause and remedy, if there is less room than is needed."""
    if (left := room(directory)) >= needed:
        return None
    return (
        f"The data directory's disk is {'full' if left < LEAST else 'nearly full'}, with room for "
        f"{left / _MIB:.1f} MiB. Free some space on it; what is stored is safe."
    )
