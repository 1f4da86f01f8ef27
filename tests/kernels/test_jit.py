import os
import shutil
import subprocess
import sys
from pathlib import Path

import torchstatvar

SCRIPT = """
import numpy as np
from kernels._covariance import covariance_from_free
cov = np.empty((1, 1))
covariance_from_free(np.log([3.0]), np.empty((1, 1)), cov)
print(round(cov.item(), 6))
"""


def test_compiles_once_even_where_the_install_cannot_be_written(tmp_path):
    install = tmp_path / "kernels"
    source = Path(torchstatvar.__file__).parent / "kernels"
    shutil.copytree(source, install, ignore=shutil.ignore_patterns("__pycache__"))
    (install / "__pycache__").touch()  # a file in the way stops even root from writing there
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}

    def run():
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    first, second = run(), run()
    assert first.stdout == second.stdout == "9.0\n"
    assert first.stderr.count("compiling CPU kernels") == 1
    assert second.stderr == ""
    assert list((tmp_path / "cache" / "torchstatvar").rglob("*.nbc"))
