"""Inputs and checks that the readers' tests share."""

import contextlib
import json
from datetime import UTC, datetime

import numpy as np
from hypothesis import settings, strategies as st

from service.errors import TocsinError

VALUES = [1234.5, -0.25, 17.0, 3.125]
MOMENTS = [datetime(2024, 5, day, 14, 30, tzinfo=UTC) for day in (11, 12, 13, 14)]
SECONDS = [moment.timestamp() for moment in MOMENTS]
seeded = settings(derandomize=True, deadline=None, max_examples=400, database=None)
PIECES = [
    *'0123456789,;\t\n\r .-+eE:/"#%',
    "value",
    "time",
    "2024-05-11",
    "14:30",
    "nan",
    "1e999",
    "\x00",
    "é",
    "٣",
    "label",
    "pm",
]
LEAVES = (
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=5)
)
KEYS = st.sampled_from(["value", "values", "timestamp", "timestamps", "stream"])
DOCUMENTS = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=3)
)


def plain(batch):
    return batch.values.tolist(), batch.times.tolist(), batch.missing


BODIES = (
    st.binary()
    | st.lists(st.sampled_from(PIECES)).map(lambda parts: "".join(parts).encode())
    | DOCUMENTS.map(lambda d: json.dumps(d).encode())
)


def assert_sound_or_refused(read_batches):
    with contextlib.suppress(TocsinError):
        for batch in read_batches():
            assert len(batch.times) in (0, len(batch.values))
            assert np.isfinite(batch.times).all()
