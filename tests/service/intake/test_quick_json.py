import json

import pytest
from hypothesis import given, strategies as st

from service.intake import documents, quick_json
from tests.service.intake.inputs import (
    DOCUMENTS,
    LEAVES,
    plain,
    seeded,
)

NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**20), 10**20)
STAMPS = st.sampled_from(
    [0, 1.5, 1.7e12, 20240511, 17 * 10**17, "1e3", "20240531 ", "2024-05-11T14:30:00+02:00"]
)
RECORDS = st.fixed_dictionaries({"value": NUMBERS}, optional={"timestamp": STAMPS | LEAVES})


@seeded
@given(
    RECORDS
    | st.fixed_dictionaries(
        {"values": st.lists(NUMBERS)}, optional={"timestamps": st.lists(STAMPS)}
    )
    | DOCUMENTS
)
def test_the_quick_reader_gives_what_the_general_one_does_or_nothing(document):
    body = json.dumps(document).encode()
    quick = quick_json.single(body)
    assert quick is None or plain(quick) == plain(documents.batch(documents.parse(body, 1000)))


def test_the_usual_bodies_are_read_quickly():
    assert plain(quick_json.single(b'{"value": 1, "timestamp": 1.7e12}')) == ([1], [1.7e9], 0)
    assert plain(quick_json.single(b'{"values": [1, 2.5]}')) == ([1, 2.5], [], 0)


@pytest.mark.parametrize("stamp", [None, 1715437800123, "2024-05-11T14:30:00Z"])
@pytest.mark.parametrize("names", ["abc", "aba"])
def test_a_list_of_records_and_the_same_as_lines_agree(names, stamp):
    records = [
        json.dumps({"stream": name, "value": value, "timestamp": stamp})
        for name, value in zip(names, [1, -2.5, 1e300], strict=True)
    ]
    quick, (lines, *_) = (
        quick_json.bulk(f"[{','.join(records)}]".encode()),
        documents.bulk("\n".join(records).encode()),
    )
    assert [(n, plain(b)) for n, b in quick.items()] == [(n, plain(b)) for n, b in lines.items()]
