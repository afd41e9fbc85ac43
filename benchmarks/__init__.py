"""Scripts that measure what docs/benchmarks.md states. Run one with `./run bench NAME`."""

import os

for _library in ("OPENBLAS", "OMP", "MKL"):
    os.environ.setdefault(f"{_library}_NUM_THREADS", "1")
