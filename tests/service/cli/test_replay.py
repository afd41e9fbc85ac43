import json

import numpy as np
import pytest

from tests.service.cli.command import tocsin


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    """Holds a series that shifts at row 500 of 550, in both orders."""
    directory = tmp_path_factory.mktemp("replay")
    values = np.random.default_rng(0).normal(np.repeat([0, 4], [500, 50]))
    rows = [f"{1.7e9 + 60 * i:.0f},{v}" for i, v in enumerate(values)]
    (directory / "a.csv").write_text("\n".join(["time,value", *rows]))
    (directory / "newest-first.csv").write_text("\n".join(["time,value", *rows[::-1]]))
    return directory


@pytest.fixture(scope="module")
def done(directory):
    files = ("a.csv", "absent.csv", "newest-first.csv")
    return tocsin("replay", *files, "--train", 400, "--json", cwd=directory)


@pytest.fixture
def results(done):
    names = ("first", "absent", "backwards")
    return dict(zip(names, map(json.loads, done.stdout.splitlines()), strict=True))


def test_a_shift_is_found_at_its_row(results):
    (alarm,) = results["first"]["alarms"]
    assert 500 <= alarm["row"] < 506


def test_rows_are_counted_as_a_newest_first_file_has_them(results):
    (alarm,) = results["first"]["alarms"]
    assert [a["row"] for a in results["backwards"]["alarms"]] == [549 - alarm["row"]]


def test_an_unreadable_file_is_reported_and_fails_the_command(done, results):
    assert (done.returncode, "cannot be read" in results["absent"]["error"]) == (1, True)


def test_the_plain_output_counts_alarms_and_observations(directory):
    done = tocsin("replay", "a.csv", "--train", 400, cwd=directory)
    assert "1 alarm in 550 observations" in done.stdout


@pytest.fixture(scope="module")
def several(directory):
    """The answers for files of several series, in which only b shifts, at its row 500."""
    a, b = np.random.default_rng(0).normal([np.zeros(550), np.repeat([0, 4], [500, 50])])
    stamps = [f"{1.7e9 + 60 * i:.0f}" for i in range(550)]
    long = [
        f"{name},{stamp},{value}"
        for name, values in (("a", a), ("b", b), ("short", a[:5]))
        for stamp, value in zip(stamps, values, strict=False)
    ]
    late = [f"{1.7e9 - 60 * i:.0f},0.{i}," for i in range(450, 0, -1)]
    wide = [f"{stamp},{x},{y}" for stamp, x, y in zip(stamps, a, b, strict=True)]
    twice = [f"{stamp},{value}" for stamp, value in zip(stamps, a, strict=True)] * 2
    files = {
        "long.csv": ["host,time,value", *long],
        "wide.csv": ["time,a,B", *late, *wide],
        "twice.csv": ["time,value", *twice],
    }
    for name, lines in files.items():
        (directory / name).write_text("\n".join(lines))
    done = tocsin("replay", *files, "--train", 400, "--json", "--report", "r.html", cwd=directory)
    return dict(zip(files, map(json.loads, done.stdout.splitlines()), strict=True))


def rows_of(stream, answer):
    return [alarm["row"] for alarm in answer["alarms"] if alarm["stream"] == stream]


def test_an_alarm_in_a_long_file_has_its_series_and_its_row_in_the_file(several):
    (row,) = rows_of("b", several["long.csv"])
    assert 1050 <= row < 1056


def test_a_wide_column_is_replayed_from_where_it_begins(several):
    (row,) = rows_of("B", several["wide.csv"])
    assert 950 <= row < 956


def test_a_short_series_is_reported_beside_the_others(several):
    series = several["long.csv"]["series"]
    assert {each["stream"]: "error" in each for each in series} == {
        "a": False,
        "b": False,
        "short": True,
    }


def test_the_report_shows_each_series(several, directory):
    report = (directory / "r.html").read_text()
    assert all(f'"stream":"long.csv: {name}"' in report for name in "ab")


def test_one_series_has_no_list_of_series(several):
    fields = ["file", "alarms", "observations", "skipped", "alarm_rate", "warnings"]
    assert list(several["twice.csv"]) == fields


def test_many_skipped_rows_are_the_first_warning(several):
    assert several["twice.csv"]["warnings"][0]["code"] == "many_skipped"


def test_many_skipped_rows_are_the_first_line(several, directory):
    done = tocsin("replay", "twice.csv", cwd=directory)
    assert "550 of 1,100 rows (50%) were skipped" in done.stdout.splitlines()[0]


def test_a_flag_chooses_one_series(several, directory):
    done = tocsin("replay", "long.csv", "--series", "b", "--train", 400, cwd=directory)
    assert "1 alarm in 550 observations" in done.stdout


@pytest.fixture(scope="module")
def nightly(directory):
    """A benchmark that is slower from its 40th commit on, and one that was slow for three nights."""
    noise = np.random.default_rng(0).normal(100, 2, 50)
    for name, slow in (("open.csv", range(40, 50)), ("ended.csv", range(35, 38))):
        rows = [
            f"{1.7e9 + 86400 * i:.0f},c{i},{value + 30 * (i in slow)}"
            for i, value in enumerate(noise)
        ]
        (directory / name).write_text("\n".join(["time,commit,seconds", *rows]))
    return directory


@pytest.mark.parametrize(
    ("file", "kind", "status"), [("open", "open", 3), ("ended", "open", 0), ("ended", "any", 3)]
)
def test_the_exit_status_can_tell_of_an_alarm_that_a_label_names(nightly, file, kind, status):
    words = ("--label-column", "commit", "--fail-on", kind, "--json")
    done = tocsin("replay", f"{file}.csv", *words, cwd=nightly)
    alarm = json.loads(done.stdout)["alarms"][-1]
    first = "c40" if file == "open" else "c35"
    assert (done.returncode, alarm["label"], alarm["change_label"]) == (status, first, first)


def test_a_label_column_that_is_not_there_is_named(nightly):
    done = tocsin("replay", "open.csv", "--label-column", "sha", cwd=nightly)
    assert (done.returncode, "sha" in done.stderr) == (1, True)


def test_a_shared_level_is_divided_among_all_the_files(directory):
    words = ("a.csv", "newest-first.csv", "--every", "1d", "--shared", "--json")
    lines = tocsin("replay", *words, cwd=directory).stdout.splitlines()
    levels = [1 / json.loads(line)["alarm_rate"]["promised"] for line in lines]
    assert levels == pytest.approx([2880, 2880])


def test_a_level_is_given_only_one_way(directory):
    done = tocsin("replay", "a.csv", "--every", "1d", "--arl0", 100, cwd=directory)
    assert (done.returncode, "not both" in done.stderr) == (2, True)


def test_an_empty_cell_at_the_start_of_a_long_files_series_is_missing(tmp_path, random):
    lines = [f"{1e9 + 60 * i},{host},{random.normal()}" for i in range(99) for host in "ab"]
    (tmp_path / "long.csv").write_text("\n".join(["time,host,value", "1e9,a,", *lines[1:]]))
    found = json.loads(tocsin("replay", tmp_path / "long.csv", "--json").stdout)
    assert found["skipped"]["missing"] == 1
