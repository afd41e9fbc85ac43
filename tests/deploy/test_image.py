"""The Dockerfile's settings. No Docker engine is needed, since they are only variables."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCKERFILE = (Path(__file__).parents[2] / "deploy/Dockerfile").read_text()
ON_A_PROCESSOR = """
import sys
import llvmlite.binding as llvm
if sys.argv[1] == "another":
    llvm.get_host_cpu_name, llvm.get_host_cpu_features = lambda: "generic", llvm.FeatureMap
import numpy as np
from calibration.threshold.tracked_lanes import excursions
excursions(np.ones(1), np.zeros(1, int))
print(len(excursions.stats.cache_hits))
"""


@pytest.mark.slow
def test_an_image_built_on_another_processor_compiles_nothing_again(tmp_path):
    env = os.environ | dict(re.findall(r"(NUMBA_\w+)=(\S+)", DOCKERFILE))

    def cache_hits(processor):
        command = [sys.executable, "-c", ON_A_PROCESSOR, processor]
        return int(subprocess.check_output(command, env=env | {"NUMBA_CACHE_DIR": str(tmp_path)}))

    assert [cache_hits("another"), cache_hits("this")] == [0, 1]
