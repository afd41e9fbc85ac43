import contextlib

import pytest
from hypothesis import given, settings, strategies as st
from influxdb_client import Point

from service.errors import BadInputError, TooLargeError
from service.intake import line_protocol

SEEDED = settings(derandomize=True, deadline=None, max_examples=300, database=None)
# The protocol cannot hold a name that ends in a backslash, and a line that begins with # is a comment.
NAMES = st.text("ab1 ,=\"\\#é☃'", min_size=1, max_size=6).filter(lambda s: s[-1] != "\\")
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**63 - 1)
POINTS = st.tuples(
    NAMES.filter(lambda s: s[0] != "#"),
    st.dictionaries(NAMES, NAMES, max_size=3),
    st.dictionaries(
        NAMES, NUMBERS | st.booleans() | st.text('a ,="\\\n', max_size=8), min_size=1, max_size=4
    ),
    st.integers(-(10**9), 4 * 10**9),
)
PIECES = [*(bytes([c]) for c in b'm,= "\\\n\r#-.e1iut\xff\0'), b"m f=1", b"9" * 400, b',g="']


def samples(body, precision=""):
    found = line_protocol.read(body, precision, 5.0)
    keys, owners, values, times, *_ = found.written
    labels = [line_protocol.identify(keys[i]).labels for i in owners]
    return list(zip(labels, values.tolist(), times.tolist(), strict=True)), found


@SEEDED
@given(st.lists(POINTS, max_size=4), st.sampled_from(["s", "ms", "us", "ns"]))
def test_what_the_client_writes_is_read_back(points, precision):
    lines, expected, texts = [], [], 0
    for measurement, tags, fields, seconds in points:
        stamp = seconds * 1000 ** ["s", "ms", "us", "ns"].index(precision)
        point = {"measurement": measurement, "tags": tags, "fields": fields, "time": stamp}
        lines.append(Point.from_dict(point, precision).to_line_protocol())
        for field, value in sorted(fields.items()):
            if isinstance(value, str):
                texts += 1
            else:
                labels = tags | {"__name__": f"{measurement}_{field}"}
                expected.append((labels, float(value), seconds))
    taken, found = samples("\n".join(lines).encode(), precision)
    assert (taken, found.texts, found.faults.count) == (expected, texts, 0)


@SEEDED
@given(st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join) | st.binary(max_size=40))
def test_no_bytes_cost_the_lines_around_them_anything(noise):
    found = line_protocol.read(b"before f=1 1\n" + noise + b"\nafter f=2 2", "s", 5.0)
    names = []
    for key in found.written.keys:
        with contextlib.suppress(BadInputError):
            names.append(line_protocol.identify(key).name)
    assert (names[0], names[-1], found.written.values[-1]) == ("before_f", "after_f", 2)


@pytest.mark.parametrize(
    "line",
    [
        "m",
        "m f",
        "m f=",
        "m f=1,",
        "m f=nan",
        "m f=1_0",
        "m f=1.5i",
        "m f=-1u",
        "m f=1 x",
        'm f="a',
    ],
)
def test_a_bad_line_is_named_by_its_number(line):
    taken, found = samples(f'# note\r\n\nm s="a\nb",f=1\r\n{line}\nm f=2u 7\n'.encode(), "m")
    assert [(value, time) for _, value, time in taken] == [(1, 5), (2, 420)]
    assert found.faults.count == 1
    assert f"line 5 ({line!r})" in str(found.faults)


def test_nanoseconds_sent_as_seconds_are_refused():
    assert "precision" in str(samples(b"m f=1 1700000000000000000", "s")[1].faults)


def test_lines_with_no_time_keep_their_order():
    first, second = (time for *_, time in samples(b"m f=1\nm f=2")[0])
    assert 5 == first < second < 5.001


def test_long_tags_over_many_fields_are_refused():
    fields = ",".join(f"f{i}=1" for i in range(5000))
    with pytest.raises(TooLargeError, match="names"):
        line_protocol.read(f"m,t={'x' * 900} {fields}".encode(), "", 0)
