import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchstatvar
from torchstatvar.kernels._jit import _digest

SCRIPT = """
import numpy as np
from kernels.dense import running_sum
sums = np.empty((1, 2, 1))
running_sum(np.full((1, 2, 1), 4.5), sums)
print(sums.max())
"""
CALLEE = """

@kernel
def answer():
    return {}
"""
CALLER = """
from ._roots import answer
from ._jit import entry

@entry
def ask():
    return answer()
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the kernels, as a package of their own."""
    source = Path(torchstatvar.__file__).parent / "kernels"
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "kernels", ignore=ignore)


def run(script, install):
    env = os.environ | {"XDG_CACHE_HOME": str(install.parent / "cache"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=install.parent, env=env, capture_output=True, text=True)


def test_compiles_once_even_where_the_install_cannot_be_written(install):
    (install / "__pycache__").touch()  # a file in the way stops even root from writing there
    first, second = run(SCRIPT, install), run(SCRIPT, install)
    assert first.stdout == second.stdout == "9.0\n"
    assert first.stderr.count("compiling CPU kernels") == 1
    assert second.stderr == ""
    assert list((install.parent / "cache" / "torchstatvar").rglob("*.nbc"))


def test_a_change_to_a_file_that_a_kernel_calls_into_reaches_the_machine_code(install):
    (install / "caller.py").write_text(CALLER)
    source = (install / "_roots.py").read_text()
    for answer in (1, 22):
        (install / "_roots.py").write_text(source + CALLEE.format(answer))
        assert run("from kernels.caller import ask; print(ask())", install).stdout == f"{answer}\n"


def test_every_file_counts_towards_the_name_of_the_cache(install):
    files, digests = list(install.rglob("*.py")), {_digest(install)}
    for file in files:
        file.write_text(file.read_text() + "# changed\n")
        digests.add(_digest(install))
    assert len(digests) == len(files) + 1 > 10


def test_kernels_call_into_nothing_of_ours_outside_their_package(install):
    imports = "".join(f"import kernels.{file.stem}\n" for file in install.glob("*.py"))
    done = run(f"{imports}import sys; print('torchstatvar' in sys.modules)", install)
    assert done.stdout == "False\n", done.stderr
