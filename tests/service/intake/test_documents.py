import pytest
from hypothesis import given

from service.errors import BadInputError
from service.intake import documents
from tests.service.intake.inputs import (
    BODIES,
    SECONDS,
    VALUES,
    assert_sound_or_refused,
    seeded,
)


def test_a_late_date_is_not_taken_for_milliseconds():
    assert documents.batch({"value": 1, "timestamp": "9999-12-31T00:00:00Z"}).times[0] > 9e10


def test_timestamps_may_be_in_any_unit():
    stamps = [SECONDS[0], SECONDS[1] * 1000, "2024-05-13T16:30:00+02:00", int(SECONDS[3]) * 10**9]
    assert documents.batch({"values": VALUES, "timestamps": stamps}).times.tolist() == SECONDS


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"value": "1.5"}, "not a number"),
        ({"value": "--inf"}, "not a number"),
        ({"values": [1, True]}, r"values\[1\] is True"),
        ({"value": 1.0, "time": 5}, "time: unknown field"),
        ({"values": [1, 2], "timestamps": [1]}, "one entry a value"),
        ({"values": [1, 2], "timestamps": [1, None]}, "has no timestamp"),
        ({}, "has no value"),
    ],
)
def test_bad_json_is_named(document, words):
    with pytest.raises(BadInputError, match=words):
        documents.batch(document)


def test_a_bad_line_or_stream_spoils_no_other():
    lines = [
        '{"stream": "a", "value": 1}',
        "{oops",
        '{"stream": "b", "value": "x"}',
        '{"stream": "a", "value": 2}',
    ]
    batches, errors, _ = documents.bulk("\r\n".join(lines).encode("utf-8-sig"))
    assert {name: batch.values.tolist() for name, batch in batches.items()} == {"a": [1, 2]}
    assert [name for name, _ in errors] == [None, "b"]


@seeded
@given(BODIES)
def test_no_input_crashes_the_reader_for_one_stream(data):
    assert_sound_or_refused(lambda: [documents.batch(documents.parse(data, 1000))])


@seeded
@given(BODIES)
def test_no_input_crashes_the_bulk_reader(data):
    assert_sound_or_refused(lambda: documents.bulk(data).batches.values())
