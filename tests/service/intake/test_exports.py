"""What other programs export: CloudWatch, sysstat, plant historians and ledgers."""

import json

import numpy as np
import pytest

from service.errors import BadInputError
from service.intake import documents, frames, samples, table
from tests.service.intake.test_series import (
    COUNT,
    SEVERAL,
    START,
    A,
    B,
    in_turn,
    iso,
    lines,
    read,
    read_all,
    rows,
    values,
)

TIMES = [START + 60 * i for i in range(COUNT)]


def result(name, label, series, part=slice(None), status="Complete"):
    stamps = [iso(i) for i in range(COUNT)]
    newest_first = {"Timestamps": stamps[part][::-1], "Values": series[part][::-1]}
    return {"Id": name, "Label": label, "StatusCode": status, **newest_first}


def metric_data(*results):
    return json.dumps({"MetricDataResults": results, "Messages": []}, indent=4)


def statistics(point):
    order = np.random.default_rng(2).permutation(COUNT).tolist()
    points = [{"Timestamp": TIMES[i], "Unit": "Percent", **point(i)} for i in order]
    return json.dumps({"Label": "Load", "Datapoints": points})


CLOUDWATCH = {
    "labels": (metric_data(result("m1", "a", A), result("m2", "b", B)), {"a": A, "b": B}),
    "one label": (metric_data(result("m1", "a", A), result("m2", "a", B)), {"a,m1": A, "a,m2": B}),
    "pages": (
        metric_data(
            result("m1", "a", A, slice(99, None), "PartialData"), result("m1", "a", A, slice(99))
        ),
        {"a": A},
    ),
    "a statistic": (statistics(lambda i: {"Average": A[i]}), {"Load": A}),
    "whole numbers": (statistics(lambda i: {"Sum": i}), {"Load": list(range(COUNT))}),
    "percentiles": (
        statistics(lambda i: {"Sum": A[i], "ExtendedStatistics": {"p99": B[i]}}),
        {"Load,Sum": A, "Load,p99": B},
    ),
}


@pytest.mark.parametrize("form", CLOUDWATCH)
def test_cloudwatch_is_read_oldest_first(form):
    text, expected = CLOUDWATCH[form]
    found = read_all(text)
    assert values(found) == expected
    assert all(each.batch.times.tolist() == TIMES for each in found.values())


def test_cloudwatch_may_be_posted():
    body = CLOUDWATCH["pages"][0].encode()
    assert documents.single(body).values.tolist() == A
    assert samples.read(body, table.Options())[0].batch.values.tolist() == A


def test_a_member_may_be_named_as_a_field_of_cloudwatch():
    body = b'{"values": {"Datapoints": [1, 2]}}'
    assert frames.observations(body, table.Options()).names == ("Datapoints",)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (metric_data(result("m1", "a", A, status="Forbidden")), "'Forbidden' for 'm1'"),
        (metric_data(result("m1", "a", A[1:])), "not an answer of CloudWatch"),
        (metric_data(), "CloudWatch's answer holds no samples"),
        (CLOUDWATCH["labels"][0], "2 series .* option series"),
        ('{"Datapoints": [{"Sum": 1}]}', "no Timestamp"),
        (json.dumps({"points": A}, indent=1), "JSON that Tocsin does not understand"),
        (json.dumps([[1, 2]] * 9, indent=1), "JSON that Tocsin does not understand"),
        ("[1,2,3]\n[4,5,6]\n", "JSON that Tocsin does not understand"),
        ('{"values": [\n1,\n2,\n', "JSON that Tocsin does not understand"),
        ("```json\n" + CLOUDWATCH["pages"][0], "JSON that Tocsin does not understand"),
    ],
    ids=range(10),
)
def test_json_that_cannot_be_read_is_refused_as_json(text, words):
    with pytest.raises(BadInputError, match=words):
        read(text)


def test_a_saved_request_is_read():
    assert read(json.dumps({"values": A, "timestamps": TIMES})).times.tolist() == TIMES


@pytest.mark.parametrize("title", ["[Data]", "[Line 2, March]", '{"device": "x"}'])
def test_a_title_in_brackets_is_not_json(title):
    assert read(lines(title, "time,value", rows("{t},{v}"))).values.tolist() == A


def test_a_posted_table_may_have_a_title_in_brackets():
    assert not documents.is_json(b"[Data]\r\ntime,value\r\n1,2\r\n")


@pytest.mark.parametrize(
    ("header", "mark"),
    [
        ("# time;a;b", ";"),
        ("#time,a,b", ","),
        ("# a note\n# time a b", " "),
        ("#\ttime\ta\tb", "\t"),
    ],
)
def test_a_header_may_be_a_comment(header, mark):
    text = lines(header, [mark.join(map(str, row)) for row in zip(TIMES, A, B, strict=True)])
    assert values(read_all(text)) == {"a": A, "b": B}


@pytest.mark.parametrize(
    ("top", "mark", "name"),
    [("# by hand", " ", "2"), ("# one, two, three", ",", "2"), ("# site, north\ntime,a", ",", "a")],
)
def test_other_comments_are_no_header(top, mark, name):
    assert values(read_all(lines(top, rows("{t}" + mark + "{v}")))) == {name: A}


def processors(*names):
    forms = zip(names, (A, B), strict=True)
    return in_turn(*(rows(f"box;60;{{t}};{name};{{v}}", series) for name, series in forms))


SADF = "# hostname;interval;timestamp;CPU;%user"
RESTART = f"box;-1;{iso(0)};LINUX-RESTART\t(2 CPU)"


def test_sadf_has_only_its_measurements_read():
    assert values(read_all(lines(SADF, rows("box;60;{t};-1;{v}")))) == {"%user": A}


@pytest.mark.parametrize("names", [("-1", "0"), ("all", "0"), ("1.0", "2.0")])
def test_numbers_name_series(names):
    text = lines("box;step;time;core;value", processors(*names))
    assert values(read_all(text)) == dict(zip(names, (A, B), strict=True))


def test_sadf_may_hold_restarts_and_several_activities():
    cpu = processors("-1", "0")
    memory = ["# hostname;interval;timestamp;free;used", *rows("box;60;{t};{v};0.5")]
    swap = ["# hostname;interval;timestamp;swapped", *rows("box;60;{t};{v}", B)]
    found = values(read_all(lines(RESTART, SADF, cpu[:20], RESTART, SADF, cpu[20:], memory, swap)))
    assert found == {"-1,%user": A, "0,%user": B, "free": A, "used": [0.5] * COUNT, "swapped": B}


def marked(header, good, bad):
    marks = [f"0,{bad}" if i % 7 == 3 else f"{v},{good}" for i, v in enumerate(A)]
    return lines(header, rows("{t},{v}", marks))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("time,Value,DataQuality", "Good", "Bad"),
        ("time,flow,StatusCode", "Uncertain", "BadNotConnected"),
        ("time,flow,OPC quality", "192", "24"),
        ("time,flow.Value,flow.Quality", "GOOD", "Bad [Comm Failure]"),
    ],
)
def test_values_of_bad_quality_are_missing(header, good, bad):
    batch = read(marked(header, good, bad))
    expected = np.where(np.arange(COUNT) % 7 == 3, np.nan, A)
    assert np.array_equal(batch.values, expected, equal_nan=True)
    assert batch.missing == np.isnan(expected).sum()


@pytest.mark.parametrize("header", ["time,a,quality,b,quality", "time,a,a quality,b,b quality"])
def test_each_column_has_its_own_quality(header):
    found = read_all(lines(header, "1,1.5,Good,0,Bad", "2,2.5,Good,3.5,Good"))
    assert {name: each.batch.missing for name, each in found.items()} == {"a": 0, "b": 1}


@pytest.mark.parametrize("name", ["air quality", "status"])
def test_a_verdict_on_a_value_does_not_hide_it(name):
    assert read(marked(f"time,value,{name}", "good", "bad")).missing == 0


def test_a_measured_quality_is_a_series():
    assert list(read_all(marked("time,signal,quality", "70", "40"))) == ["signal", "quality"]


@pytest.mark.parametrize("form", ["influx csv", "annotated tables", "numeric ids", "grafana long"])
@pytest.mark.parametrize("row", [0, 150])
def test_an_empty_cell_in_long_form_is_counted(form, row):
    text, first, _ = SEVERAL[form]
    batch = read(text.replace(str(A[row]), "", 1), series=first)
    assert (len(batch.values), batch.missing) == (COUNT, 1)


@pytest.mark.parametrize("frame", ["Total,9000", "Average:,30", "```", "(300 rows)", ",-"])
def test_rows_that_frame_a_table_are_passed_over(frame):
    assert read(lines("time,value", rows("{t},{v}"), frame)).values.tolist() == A


def test_a_series_may_be_named_total():
    text = lines("host,time,value", rows("a,{t},{v}"), rows("total,{t},{v}", B))
    assert values(read_all(text)) == {"a": A, "total": B}


def test_a_minus_may_follow_its_number():
    assert values(read_all("time,a,b\n1,2.5-,1\n2,3.5-,2\n"))["a"] == [-2.5, -3.5]


def test_a_no_break_space_does_not_split_a_series():
    text = lines("time,host,value", rows("{t},web a,{v}"), rows("{t},web b,{v}", B))
    assert list(values(read_all(text.replace("web a", "web\xa0a", 1))).values()) == [A, B]
