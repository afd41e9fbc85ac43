"""What can be checked of the manual with no server: its configuration, its links and its figures."""

import json
import os
import re
import subprocess
import sys
import sysconfig

import click
import numpy as np
import pytest
from click.testing import CliRunner
from hatchling.builders.wheel import WheelBuilder

import tocsin
from calibration.online import Settings, self_calibrating
from service import config
from service.cli import main
from tests.manual.pages import PAGES, ROOT, anchors_of, blocks_of, parsed, prose_of, shows

BLOCKS = [block for page in PAGES for block in blocks_of(page)]


def each_block(kind):
    return pytest.mark.parametrize("block", [b for b in BLOCKS if b.kind == kind], ids=str)


def test_every_block_is_tested_or_says_why_not():
    assert [str(block) for block in BLOCKS if block.kind is None] == []
    assert [page for page in PAGES if re.search("```|~~~", prose_of(page))] == []


def test_every_output_follows_a_block_that_runs():
    pairs = zip([BLOCKS[-1], *BLOCKS], BLOCKS, strict=False)
    outputs = [(before, block) for before, block in pairs if block.kind == "output"]
    assert [str(b) for a, b in outputs if a.kind not in ("sh", "python") or a.page != b.page] == []


@pytest.mark.parametrize("fence", ["", "console", "yaml", "text", "sh not-run", "sh retyr"])
def test_a_block_that_no_test_would_take_has_no_kind(fence):
    (block,) = parsed("page.md", f"Text\n\n```{fence}\nls\n```\n")
    assert block.kind is None


def test_an_output_must_have_each_line_in_order():
    assert shows("a   1\nnoise\nb 22 c", "a 1\nb ... c")
    assert not shows("b 22 c\na 1", "a 1\nb ... c")
    assert not shows("a 2", "a 1")


@each_block("as-in")
def test_a_repeated_command_runs_on_its_own_page(block):
    others = [each for each in blocks_of(block.marks["as-in"]) if each.kind in ("sh", "serve")]
    assert set(block.commands) <= {command for each in others for command in each.commands}


@each_block("toml")
def test_a_configuration_is_valid(block, tmp_path):
    (file := tmp_path / "tocsin.toml").write_text(block.text)
    secrets = dict.fromkeys(re.findall(r'_env = "(\w+)"', block.text), "http://127.0.0.1:1/")
    done = CliRunner().invoke(main.tocsin, ["config", "check", str(file)], env=secrets)
    assert (done.exit_code, done.output) == (0, f"{file} is valid.\n")


def test_the_example_patterns_do_what_the_text_says():
    block = blocks_of("docs/reference/configuration.md")[0]
    loaded = config.parse(block.text, str(block), {})
    assert loaded.settings_for('up{job="web"}', {"job": "web"}, False).silence == "10m"
    assert loaded.settings_for("test.load", {}, False) is None


@each_block("json")
def test_settings_are_valid(block):
    fields = json.loads(block.text)
    assert self_calibrating(fields).model_fields_set >= set(fields)


@each_block("prometheus")
def test_promtool_accepts_a_configuration(block, tmp_path, program):
    (file := tmp_path / "prometheus.yml").write_text(block.text)
    command = [program("promtool"), "check", "config", file]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(page))
    assert [link for link in links if not resolves(link)] == []


def test_the_readme_links_to_every_page():
    assert [page for page in PAGES[1:] if f"({page})" not in prose_of("README.md")] == []


def flags_of(command):
    if isinstance(command, click.Group):
        return {flag for each in command.commands.values() for flag in flags_of(each)}
    names = (each.secondary_opts or each.opts for each in command.params)
    return {name for each in names for name in each if name.startswith("--")}


def test_the_reference_has_each_flag_and_no_other():
    text = "".join(prose_of(f"docs/reference/{name}.md") for name in ("command-line", "files"))
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text)) == flags_of(main.tocsin) | {"--help"}


def test_the_reference_has_each_setting_and_limit():
    text = "".join(prose_of(page) for page in PAGES if page.startswith("docs/reference/"))
    names = {*Settings.model_fields, *config.Limits.model_fields} - {"pool"}
    assert [name for name in names if not re.search(rf"`(limits\.)?{name}`", text)] == []


@pytest.mark.slow
def test_the_python_example_runs_from_a_wheel_outside_the_checkout(tmp_path):
    (example,) = (block.text for block in blocks_of("README.md") if block.kind == "python")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--target", site, wheel], check=True)
    # With -S the editable install is not seen, so only the dependencies come from this environment.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    script = f"{example}print(tocsin.__file__)"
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


@pytest.mark.slow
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
