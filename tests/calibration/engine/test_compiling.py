import ast
import importlib
import inspect
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from numba.extending import is_jitted

import calibration
import service
import tocsin
from calibration.engine import trackers
from calibration.engine.compiling import SHARED

BOUNDED = """
import numpy as np
from calibration.engine.layout import Channel
from calibration.engine.trackers import track
from calibration.engine.tracking import Tracking, channels
packed = np.frombuffer(Tracking(0, 0, 1, 0).packed(), np.uint8).copy()
found, _ = channels(packed, np.array([1e200]), np.zeros(1), ())
print(found[Channel.VALUE, 0], len(track.stats.cache_hits))
"""


def test_an_edit_in_another_file_reaches_code_that_was_cached(tmp_path):
    copy = tmp_path / "calibration"
    shutil.copytree(calibration.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        command = [sys.executable, "-B", "-c", BOUNDED]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(), run()] == [["1e+100", "0"], ["1e+100", "1"]]
    edited = copy / "terms" / "distribution.py"
    edited.write_text(edited.read_text().replace("LARGEST = 1e100", "LARGEST = 1e101"))
    assert run() == ["1e+101", "0"]


def compiled_functions():
    for package in (calibration, service):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__"):
                module = importlib.import_module(found.name)
                for value in vars(module).values():
                    function = value.py_func if is_jitted(value) else value
                    own = inspect.isfunction(function) and function.__module__ == module.__name__
                    if own and (is_jitted(value) or function.__qualname__ != function.__name__):
                        yield module, function


def test_compiled_code_reads_only_files_that_are_in_its_key():
    checked = 0
    for module, function in compiled_functions():
        assert function.__qualname__ != function.__name__, "use engine.compiling.compiled"
        keyed = (*SHARED, module.__package__)
        for line in ast.parse(Path(inspect.getfile(module)).read_text()).body:
            if isinstance(line, ast.ImportFrom) and line.module.startswith(("calib", "service")):
                used = {name.name for name in line.names} & set(function.__code__.co_names)
                assert not used or line.module.startswith(keyed), (function, used)
                checked += len(used)
    assert checked > 10


def test_what_a_stream_runs_is_compiled_for_one_signature_alone(random):
    values = random.normal(np.repeat([0, 9, 0], [1000, 50, 1000]))
    assert tocsin.Detector().update_many(values)
    assert [len(each.signatures) for each in (trackers.track, trackers.calm)] == [1, 1]
