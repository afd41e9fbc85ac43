import cramjam
import numpy as np
import pytest
from google.protobuf.message import DecodeError
from hypothesis import given, strategies as st

from service.errors import BadInputError
from service.intake import remote_write
from tests.rig import servers
from tests.rig.servers import STALE
from tests.service.intake.inputs import seeded

SAMPLES = st.lists(st.tuples(st.floats(allow_nan=False), st.integers(-(10**9), 10**10)), max_size=4)


def read(*series):
    return remote_write.read(servers.remote_write(({"__name__": n}, v, t) for n, v, t in series))


def samples(found):
    names = [remote_write.identify(key).name for key in found.keys]
    return [
        (names[i], v, t) for i, v, t in zip(found.owners, found.values, found.times, strict=True)
    ]


def test_a_repeated_series_is_joined():
    found = read(("a", [1], [1]), ("c", [2], [1]), ("a", [2], [2.5]))
    assert (len(found.keys), samples(found)) == (2, [("a", 1, 1), ("c", 2, 1), ("a", 2, 2.5)])


def test_a_stale_marker_is_no_value():
    assert samples(read(("a", [1], [1]), ("b", [STALE], [1]))) == [("a", 1, 1)]


@pytest.mark.parametrize(("values", "ended"), [([1, STALE], [0]), ([STALE, 1], [])])
def test_a_series_has_ended_if_its_last_sample_is_a_marker(values, ended):
    assert read(("a", values, [1, 2])).ended == ended


@seeded
@given(st.lists(SAMPLES, max_size=4))
def test_what_the_protobuf_library_writes_is_read_exactly(given):
    series = [(f"s{i}", [v for v, _ in own], [t for _, t in own]) for i, own in enumerate(given)]
    assert samples(read(*series)) == [
        (f"s{i}", v, t) for i, own in enumerate(given) for v, t in own
    ]


@seeded
@given(st.integers(0, 60), st.integers(0, 255), st.booleans())
def test_damage_is_refused_wherever_the_protobuf_library_refuses_it(place, byte, cut):
    body = servers.remote_write([({"a": "b"}, [1, 2], [1e9, 2e9]), ({"a": "c"}, [3], [1e9])])
    data = bytearray(cramjam.snappy.decompress_raw(body))
    data[place : None if cut else place + 1] = [byte]
    try:
        expected = remote_write.MESSAGES["WriteRequest"].FromString(bytes(data)).timeseries
    except DecodeError:
        with pytest.raises(BadInputError):
            remote_write.read(bytes(cramjam.snappy.compress_raw(data)))
    else:
        found = remote_write.read(bytes(cramjam.snappy.compress_raw(data)))
        assert found.values.view(np.uint64).tolist() == [
            s.bits for each in expected for s in each.samples
        ]
