import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchstatvar
from torchstatvar.kernels import _cache
from torchstatvar.kernels._cache import _digest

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
from .roots import answer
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


@pytest.mark.slow
def test_compiles_once_where_the_install_cannot_be_written_and_again_after_damage(install):
    (install / "__pycache__").touch()  # a file in the way stops even root from writing there
    first = run(SCRIPT, install)
    (file,) = (install.parent / "cache" / "torchstatvar").glob("kernels-*/*")
    code = file.read_bytes()
    file.write_bytes(code[:1000] + bytes(len(code) - 2000) + code[-1000:])
    second, third = run(SCRIPT, install), run(SCRIPT, install)
    assert first.stdout == second.stdout == third.stdout == "9.0\n"
    assert [x.stderr.count("compiling CPU kernels") for x in (first, second)] == [1, 1]
    assert third.stderr == ""


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The one file of a cache that holds b"code" under the key "key"."""
    monkeypatch.setattr(_cache, "cache_folder", lambda: tmp_path)
    _cache.write_code("key", b"code")
    assert _cache.read_code("key") == b"code"
    return next(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: bytes(len(x)), lambda x: x[:-1] + b"?"]
)
def test_a_damaged_file_is_not_read_and_is_replaced(stored, damage):
    stored.write_bytes(damage(stored.read_bytes()))
    stored.chmod(0o400)
    assert _cache.read_code("key") is None
    _cache.write_code("key", b"code")
    assert _cache.read_code("key") == b"code"


def test_a_file_that_can_be_neither_read_nor_written_raises_nothing(stored):
    stored.unlink()
    stored.mkdir()
    _cache.write_code("key", b"code")
    assert _cache.read_code("key") is None


def test_another_processor_never_gets_this_ones_code(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_cache, "processor", lambda: ("x86_64-linux", "older", "-avx"))
        assert _cache.read_code("key") is None
        _cache.write_code("key", b"other code")
        assert _cache.read_code("key") == b"other code"
    assert _cache.read_code("key") == b"code"
    (other,) = set(stored.parent.iterdir()) - {stored}
    other.replace(stored)
    assert _cache.read_code("key") is None


def test_a_folder_that_cannot_be_written_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_candidate_folders", lambda: [tmp_path / "a", tmp_path / "b"])
    first = _cache.cache_folder.__wrapped__()
    first.rmdir()
    first.touch()
    assert _cache.cache_folder.__wrapped__() == tmp_path / "b" / first.name


@pytest.mark.slow
def test_a_change_to_a_file_that_a_kernel_calls_into_reaches_the_machine_code(install):
    (install / "caller.py").write_text(CALLER)
    source = (install / "roots.py").read_text()
    for answer in (1, 22):
        (install / "roots.py").write_text(source + CALLEE.format(answer))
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
