import numpy as np
import pytest
from hypothesis import given, strategies as st

from service.errors import BadInputError
from service.intake import table
from tests.service.intake.inputs import (
    BODIES,
    MOMENTS,
    SECONDS,
    VALUES,
    assert_sound_or_refused,
    seeded,
)


def written(mark=",", style="%Y-%m-%dT%H:%M:%SZ", number=str, header=("timestamp", "value")):
    rows = [
        (style(m) if callable(style) else m.strftime(style), number(v))
        for m, v in zip(MOMENTS, VALUES, strict=True)
    ]
    return "".join(mark.join(row) + "\n" for row in [header, *rows] if row)


def read(text, **options):
    data = text if isinstance(text, bytes) else text.encode()
    return table.read(data, table.Options(**options), 1000).batch


CLEAN = written()
FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
    },
    "legacy": written(header=("Zeit", "Größe °C")).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": written("\t"),
    "spaces": written("   "),
    "decimal commas": written(";", number=lambda v: str(v).replace(".", ",")),
    "quoted decimal commas": written(number=lambda v: f'"{v}"'.replace(".", ",")),
    "thousands": written(number=lambda v: f'"{v:,}"'),
    "excel hint": "sep=;\n" + written(";"),
    "titles": "Latency report\nExported,2024-06-01\n\n" + CLEAN,
    "comments and blanks": "# made by hand\n" + CLEAN.replace("\n", "\n\n,\n"),
    "no header": written(header=None),
    "upper case and padding": written(" , ", header=("TimeStamp", "VALUE")),
    "other columns": "".join(
        f"{i or ''},{line},web-1\n" for i, line in enumerate(CLEAN.splitlines())
    ),
    "two files joined": "".join(CLEAN.splitlines(True)[i] for i in (0, 1, 2, 0, 3, 4)),
    "date and time apart": written(style="%Y-%m-%d,%H:%M", header=("date", "time", "value")),
    "seconds": written(style=lambda m: f"{m.timestamp():.0f}"),
    "milliseconds, no header": written(style=lambda m: f"{m.timestamp() * 1000:.0f}", header=None),
    "offset": written(style="%Y-%m-%d 16:30:00+02:00"),
    **{
        style: written(";", style)
        for style in (
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y/%m/%d %H:%M",
            "%d-%b-%Y %H:%M",
            "%B %d, %Y %H:%M",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%Y%m%d%H%M%S",
            "%a %b %d %H:%M:%S UTC %Y",
            "%b %d, %Y @ %H:%M:%S.000",
            "%Y-%m-%d 16:30:00 +0200 CEST",
            "%a %b %d %Y 16:30:00 GMT+0200 (Central European Summer Time)",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form):
    batch = read(FORMS[form])
    assert (batch.values.tolist(), batch.times.tolist()) == (VALUES, SECONDS)


@pytest.mark.parametrize(
    ("text", "option", "choice", "values"),
    [
        ("time,value\n01/02/2024,1\n01/03/2024,2\n", "date_order", "mdy", [1, 2]),
        ("time;value\n1;1,234\n2;5,678\n", "decimal", "comma", [1.234, 5.678]),
        ("time;value\n1;1.234\n2;567\n", "decimal", "comma", [1234, 567]),
        ("time,value\n45423.5,1\n45423.75,2\n", "time_column", "time", [1, 2]),
        ("12,5\n13,25\n", "delimiter", "semicolon", [12.5, 13.25]),
        ("cpu,memory\n1,2\n3,4\n", "column", "Memory", [2, 4]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(text, option, choice, values):
    with pytest.raises(BadInputError, match=f"option {option}"):
        read(text)
    assert read(text, **{option: choice}).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,value\n1,2\n2,oops\n3,4\n", "Line 3: 'oops' is not a number"),
        ("time,value\n1,oops\n2,2\n3,4\n", "Line 2: 'oops' is not a number"),
        ("time,value\n1,2\nsoon,3\n3,4\n", "Line 3: 'soon' is not a timestamp"),
        ("time,value\n1,2\n2,3,5\n3,4\n", "Line 3 has 3 cells"),
        ("time,value\n1,2,5\n2,3,5\n3,4,5\n", "Line 2 has 3 cells"),
        ("time,value\n1,2\n,3\n3,4\n", "Line 3 has no timestamp"),
        ("time,value\n2024-05-11 14:30 IST,1\n", "time zone 'IST'"),
        ("time,value\n" + "1.7E+12,1\n" * 5, "lost their digits"),
        ("time,value\n", "No rows"),
        ("PK\x03\x04", "spreadsheet"),
    ],
)
def test_mistakes_are_named(text, words):
    with pytest.raises(BadInputError, match=words):
        read(text)


def test_missing_and_non_finite_cells_keep_their_rows():
    batch = read("time,value\n1,\n2,N/A\n3,NaN\n4,inf\n5,1e308\n")
    assert (batch.missing, batch.values[3:].tolist(), len(batch.times)) == (2, [np.inf, 1e308], 5)


def test_a_single_named_column_may_have_decimal_commas():
    assert read("value\n12,5\n13,25\n").values.tolist() == [12.5, 13.25]


@seeded
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    st.booleans(),
)
def test_a_table_is_read_exactly_or_refused(values, mark, encoding, header, commas):
    cells = [repr(v).replace(".", ",") if commas and mark != "," else repr(v) for v in values]
    text = f"time{mark}value\n" * header + "".join(
        f"2024-05-11T14:{i:02}:00Z{mark}{c}\n" for i, c in enumerate(cells)
    )
    try:
        batch = read(text.encode(encoding))
    except BadInputError as error:
        refusal = str(error)
    else:
        refusal = None
        assert batch.values.tolist() == values
    assert refusal is None or "thousands mark" in refusal


@seeded
@given(BODIES)
def test_no_input_crashes_the_reader(data):
    assert_sound_or_refused(lambda: [read(data)])
