import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import tocsin
from calibration.engine import loop
from tests.rig.simulation import daily, replayed

INDEX = pd.date_range("2026-03-25", periods=2000, freq="5min", tz="Europe/Berlin")
STRICT = {"false_alarm": {"arl0": 1e6}}


@pytest.fixture
def frame(random):
    frame = pd.DataFrame(random.normal(size=(2000, 3)), INDEX, ["a", "<b>", "c"])
    frame.iloc[1500:1520, 1] += 20
    frame.iloc[:150, 2] = np.nan
    frame.iloc[1700, 2] = -30
    return frame


def test_a_series_has_replays_alarms_in_its_own_time_zone(frame):
    found = tocsin.detect(frame["<b>"])
    expected = replayed(frame["<b>"], INDEX.as_unit("s").asi8).alarms
    assert list(found.statistic) == [alarm["statistic"] for alarm in expected] != []
    assert (list(found.timestamp), str(found.timestamp.dt.tz)) == (
        list(INDEX[found.row]),
        "Europe/Berlin",
    )


def test_each_column_is_a_stream(frame):
    found = tocsin.detect(frame, **STRICT)
    assert list(zip(found.stream, found.row, strict=True)) == [("<b>", 1500), ("c", 1700)]


def test_a_group_names_its_members(frame):
    found = tocsin.detect(frame, group=True, **STRICT)
    assert [members[0] for members in found.members] == ["<b>", "c"]


def test_times_with_no_zone_stay_so_and_a_list_has_none(frame):
    naive, plain = (
        tocsin.detect(each, **STRICT) for each in (frame["c"].tz_convert(None), list(frame["c"]))
    )
    assert naive.timestamp[0] == INDEX[1700].tz_convert(None)
    assert (plain.row[0], plain.timestamp.isna().all()) == (1700, True)


def test_a_quiet_series_gives_an_empty_frame_with_the_columns(frame):
    found = tocsin.detect(frame["a"], **STRICT)
    assert (len(found), list(found.columns[:3])) == (0, ["stream", "timestamp", "target"])


def test_a_result_draws_values_band_and_alarms_with_names_as_text(frame):
    html = tocsin.detect(frame["<b>"], **STRICT)._repr_html_()
    picture = ElementTree.fromstring(html[: html.index("</svg>") + 6])
    assert [part.get("class") for part in picture if part.get("class")] == [
        "band",
        "values",
        "alarm",
    ]
    assert "<b>" not in html


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frame: frame.assign(note="fine"), "note: values must be"),
        (lambda frame: frame.reset_index(names="when"), "set_index"),
        (lambda frame: frame[:3], "a: It has 3 rows"),
        (lambda frame: frame[["a", "a"]], "name of its own"),
    ],
)
def test_a_bad_table_names_its_cause(frame, change, cause):
    with pytest.raises(tocsin.CalibrationError, match=cause):
        tocsin.detect(change(frame))


def test_calibrate_takes_a_series_index(random):
    series = pd.Series(daily(random, 2000), INDEX)
    series.iloc[1900:] += 6
    fitted = tocsin.calibrate(series[:1500], false_alarm={"every": "365d"})
    assert fitted.report.conditioning.season_seconds == 86400
    later = series[1500:]
    by_index, following_on = (
        [a.index for a in fitted.alarms(x)] for x in (later, later.to_numpy())
    )
    assert by_index == following_on
    assert 400 <= by_index[0] < 410


def test_pandas_is_optional():
    script = (
        "import sys; sys.modules['pandas'] = None; import tocsin; tocsin.Detector().update(1)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", script + "tocsin.detect([1])"], capture_output=True
    )
    assert b"detect needs pandas" in done.stderr


def test_a_read_only_array_compiles_nothing_more(random):
    values = random.normal(size=700)
    fitted = tocsin.calibrate(values[:100], dictionary={"kind": "poly", "order": 1})
    fitted.alarms(values)
    before, values.flags.writeable = len(loop.advance.signatures), False
    fitted.alarms(values), tocsin.Detector().update_many(values)
    assert len(loop.advance.signatures) == before
