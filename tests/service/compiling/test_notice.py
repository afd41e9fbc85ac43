import shutil
import sys

import pytest

import calibration
import service
from tests.rig.servers import Process, Service, until
from tests.service.cli.command import tocsin

NOTICE = "Compiling the detector"


@pytest.fixture
def file(tmp_path, random):
    (path := tmp_path / "values.csv").write_text("\n".join(map(str, random.normal(size=700))))
    return path


@pytest.mark.parametrize("command", ["serve", "replay"])
def test_a_first_start_says_why_it_is_slow(tmp_path, file, command):
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    if command == "serve":
        process = Service(tmp_path, env=empty)
    else:
        process = Process([sys.executable, "-m", "service.cli", command, file], tmp_path, empty)
    process.start(wait=False)
    try:
        assert until(lambda: NOTICE in process.output)
    finally:
        process.kill()


def test_a_first_start_leaves_no_compiling_to_the_low_priority_of_fits(tmp_path):
    being_written = shutil.ignore_patterns("*.tmp.*", "*.pyc.*")
    for package in (calibration, service):
        shutil.copytree(package.__path__[0], tmp_path / package.__name__, ignore=being_written)
    of_ingest, of_fits = "rows.*.nb?", "rarity._limits*"
    for compiled in [*tmp_path.rglob(of_ingest), *tmp_path.rglob(of_fits)]:
        compiled.unlink()
    with Service(tmp_path) as started:
        assert NOTICE in started.output
        assert any(tmp_path.rglob(of_fits))


def test_a_later_start_says_nothing_of_it(file):
    _, done = tocsin("replay", file), tocsin("replay", file)
    assert (done.returncode, NOTICE in done.stderr) == (0, False)
