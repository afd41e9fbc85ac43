from hypothesis import given, settings, strategies as st

from service.store.surroundings import dump, load

LINES = st.lists(st.none() | st.floats(allow_nan=False, allow_infinity=False), max_size=8)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.integers(0, 1 << 62), max_size=8),
    LINES,
    st.dictionaries(st.text(), LINES, max_size=2),
)
def test_a_plot_comes_back_as_it_was_stored(index, value, members):
    plot = {
        "index": index,
        "value": value,
        "members": members,
        "rate": False,
        "bounds": {"low": 0.5},
    }
    found = load(dump(plot))
    assert found == plot
    assert all(type(each) is int for each in found["index"])
