"""Small bodies that would take a reader much memory or time are refused, by the limit's name."""

import pytest

from service.errors import BadInputError, TooLargeError
from service.intake import table
from tests.service.intake.test_series import lines, read, read_all


def header(count):
    return ",".join(f"c{i}" for i in range(count))


def test_long_keys_are_not_copied_for_each_column():
    text = lines("host," + header(1000), [key * 20_000 + ",1.5" * 1000 for key in "ab"])
    with pytest.raises(TooLargeError, match="10,000,000 characters of names"):
        read_all(text)


def test_defaults_are_counted_over_all_tables():
    one = lines(f"#default,{'x' * 1000},,", ",result,table,time,value", [",,0,1,2"] * 100)
    with pytest.raises(TooLargeError, match="limit of 1,048,576 cells"):
        read_all(one * 90)


def test_lines_are_counted_however_they_end():
    with pytest.raises(TooLargeError, match="30,000 lines"):
        read("\r" * 30_001)


def test_a_groups_values_are_counted_before_they_are_read():
    text = lines(header(200), [",".join("1" * 200)] * 99, "1,oops")
    with pytest.raises(TooLargeError, match="10,000 values"):
        read_all(text, every_column=True)


def test_one_huge_cell_is_refused():
    with pytest.raises(BadInputError, match=r"field limit \(131072\)"):
        read("time,value\n1,2\n2," + "9" * 200_000)


def test_many_series_with_their_own_times_are_not_padded():
    text = lines("host,time,value", [f"h{i % 2000},{i},1" for i in range(6000)])
    assert [len(each.batch.values) for each in read_all(text).values()] == [3] * 2000


def test_an_encoding_of_quadratic_cost_is_refused():
    with pytest.raises(BadInputError, match="encoding 'punycode' is unknown"):
        table.read(b"value\n1\n-", table.Options(encoding="punycode"), 10)


def test_many_narrow_tables_under_a_wide_one_are_refused():
    wide = lines("time," + header(200), "1" + ",1" * 200)
    with pytest.raises(TooLargeError, match="limit of 1,048,576 cells"):
        read_all(wide + lines(f"time,c{i % 200}\n{i},1" for i in range(2000)))
