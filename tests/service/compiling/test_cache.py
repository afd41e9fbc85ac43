"""A user with no writable home or install directory. Files stand in their way, as root obeys no mode."""

import os
import shutil
import subprocess
import sys

import pytest

import calibration
import service

COMPILED = """
import numpy as np
from calibration.threshold.tracked_lanes import excursions
excursions(np.ones(1), np.zeros(1, int))
"""
CHOSEN = "import os, service.cli; print(os.environ.get('NUMBA_CACHE_DIR'))"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    directory = tmp_path_factory.mktemp("installed")
    for package in (calibration, service):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(package.__path__[0], directory / package.__name__, ignore=ignore)
    for package in list(directory.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    return directory


@pytest.fixture
def run(installed, tmp_path):
    def python(code, home=os.devnull):
        env = {"HOME": str(home), "TMPDIR": str(tmp_path)}
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=installed, env=env, text=True).strip()

    return python


@pytest.fixture
def private(tmp_path):
    return tmp_path / f"tocsin-cache-{os.getuid()}"


def test_the_library_runs_with_no_cache(run):
    run(COMPILED)


def test_the_command_keeps_its_cache_in_a_private_directory(run, private):
    run("import service.cli" + COMPILED)
    assert (private.stat().st_mode & 0o777, any(private.rglob("*.nbi"))) == (0o700, True)


def test_a_writable_home_is_left_to_numba(run, tmp_path):
    assert run(CHOSEN, home=tmp_path) == "None"


def test_a_directory_that_others_can_write_is_not_used(run, private):
    private.mkdir()
    private.chmod(0o777)
    assert run(CHOSEN) == "None"


def test_a_link_is_not_used(run, private, tmp_path):
    (tmp_path / "elsewhere").mkdir(mode=0o700)
    private.symlink_to(tmp_path / "elsewhere")
    assert run(CHOSEN) == "None"


def test_another_users_directory_is_not_used(run):
    assert run(f"import os; os.getuid = lambda: {os.getuid() + 1}; {CHOSEN}") == "None"
