import json

import numpy as np
import pytest

from tests.service.cli.command import tocsin

pytestmark = pytest.mark.slow


def replayed(tmp_path, columns, *words):
    table = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "f.csv", table, "%g", ",", header=",".join(columns), comments="")
    done = tocsin("replay", "f.csv", "--json", "--arl0", "1e6", *words, cwd=tmp_path)
    return json.loads(done.stdout)


def test_a_column_gives_the_denominators(tmp_path, random):
    total = random.poisson(400, 1500)
    failed = random.binomial(total, np.repeat([0.01, 0.2], [1490, 10]))
    (alarm,) = replayed(tmp_path, {"failed": failed, "total": total}, "--out-of", "total")["alarms"]
    since = slice(1490, alarm["row"] + 1)
    assert f"{failed[since].sum()} of {total[since].sum()}" in alarm["summary"]


def test_a_count_with_no_denominator_is_refused(tmp_path):
    found = replayed(tmp_path, {"failed": [1, 2], "total": [9, np.nan]}, "--out-of", "total")
    assert "Line 3 has no denominator" in found["error"]


def test_peers_share_a_column_of_denominators(tmp_path, random):
    pods = {name: random.binomial(500, 0.01, 800) for name in "abcd"}
    pods["c"][-10:] += 100
    words = "--out-of", "total", "--group", "--peers"
    (alarm,) = replayed(tmp_path, pods | {"total": np.full(800, 500)}, *words)["alarms"]
    assert alarm["members"][0]["stream"] == "c"


def test_a_services_patterns_choose_series_and_their_settings(tmp_path, random):
    (tmp_path / "t.toml").write_text(
        'streams = [{ match = "a", ignore = true }, { match = "b", direction = "down" }]'
    )
    columns = {name: random.normal(np.repeat([0, 30], [1490, 10])) for name in "abc"}
    found = replayed(tmp_path, columns, "--config", "t.toml")
    assert [each["stream"] for each in found["series"]] == ["b", "c"]
    assert {alarm["stream"] for alarm in found["alarms"]} == {"c"}
