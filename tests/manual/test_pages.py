import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

import tocsin
from service import config

ROOT = Path(__file__).parents[1]


def test_the_walk_through_ends_in_an_alarm(service, program):
    program("curl")
    script = re.search(r"```sh\n(URL=.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    script = script.replace("http://127.0.0.1:8080", service.url)
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, check=True)
    assert "one false alarm in 30 days" in done.stdout
    assert '"status":"alarm"' in done.stdout


def test_the_example_configuration_loads(tmp_path, monkeypatch):
    page = (ROOT / "docs/configuration.md").read_text()
    text = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "tocsin.toml").write_text(text)
    monkeypatch.setenv("PAYMENTS_SLACK_URL", "http://127.0.0.1:1/")
    loaded = config.load(tmp_path / "tocsin.toml", {})
    assert loaded.settings_for("x", {"job": "web"}, False).silence == "10m"
    assert loaded.settings_for("test.x", {}, False) is None


@pytest.mark.slow
def test_the_python_example_runs_from_a_wheel_outside_the_checkout(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--target", site, wheel], check=True)
    # With -S the editable install is not seen, so only the dependencies come from this environment.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    script = f"import random; random.seed(0)\n{example}print(tocsin.__file__)"
    done = subprocess.run(
        [sys.executable, "-S", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert len(example.splitlines()) < 10
    assert re.search(r"stream is \S+ above its baseline of 1[12]\d", done.stdout)
    assert str(site) in done.stdout
    assert "Compiling the detector" in done.stderr


def test_the_worked_example_has_the_detectors_own_figures():
    page = " ".join((ROOT / "docs/method.md").read_text().replace("\N{MINUS SIGN}", "-").split())
    detector = tocsin.Detector(false_alarm={"every": "30d"})
    detector.update_many(np.random.default_rng(0).normal(120, 8, 10_000), 60.0 * np.arange(10_000))
    saved = json.loads(detector.to_json())["calibration"]
    up, median = (
        saved["report"]["targets"][0],
        saved["detector"]["conditioning"]["tracking"]["median"],
    )
    knots, K = np.array(up["dictionary"]["knots"]), np.array(up["K"])
    said = [
        "x = {:.1f}, {:.1f}, {:.1f} and {:.1f}".format(*knots),
        "K = ({:.2f}, {:.2f}, {:.2f})".format(*K),
        f"k0 = {up['k0']:.2f}",
        f"θ0 = {up['theta0']:.2f}",
        f"threshold at {up['threshold']:.1f}",
    ]
    for value in (120, 132, 1000):
        phi = np.clip((value - median - knots[:-1]) / np.diff(knots), 0, 1)
        features = ", ".join(f"{each:.2g}" for each in phi)
        said.append(f"| {value} | {features} | {up['theta0'] * (up['k0'] + K @ phi):.2f} |")
    (alarm,) = detector.update_many(np.resize([131.0, 133.0], 12), 60.0 * np.arange(10_000, 10_012))
    said += [f"= {alarm.statistic:.1f},", re.search("as rare as .* days", alarm.summary)[0]]
    assert [each for each in said if each not in page] == []
