"""What a release pickled opens and gives what it gave then; a result pickles as it is stored."""

import copy
import io
import json
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import torchstatvar as tsv
from tests.released import cases
from tests.released.pickles import FIXTURES, OBJECTS, question, result_answers
from tests.released.test_files import DOUBLE, NEEDS, SINGLE, check, needs_pandas_3
from tests.svi_cases import quiet
from torchstatvar.formats.pickles import MOVED, PACKAGES

pytestmark = [quiet, needs_pandas_3]
RECORDS = sorted(FIXTURES.glob("format_*/pickles/*.json"))


def opened(record):
    return pickle.loads(lzma.decompress(record.with_suffix(".pkl.xz").read_bytes()))


def second(name):
    return FIXTURES / "format_2" / "pickles" / f"{name}.json"


@pytest.mark.parametrize(
    "record",
    [pytest.param(x, marks=NEEDS.get(x.stem, ()), id=f"{x.parts[-3]}-{x.stem}") for x in RECORDS],
)
def test_it_gives_the_same_answers(record):
    tolerance = SINGLE if record.stem in OBJECTS else DOUBLE
    check(question(record.stem)(opened(record)), json.loads(record.read_text()), tolerance)


class Naming(pickle.Unpickler):
    """Keeps the names that a pickle asks for, with the package that has each."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names = set()

    def find_class(self, module, name):
        self.names.add((module.partition(".")[0], name))
        return super().find_class(module, name)


@pytest.mark.parametrize("name", ["lazy_var_gaps", "lazy_panel", "held_nuts", "held_mle"])
def test_a_result_pickles_as_its_stored_form(name, monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 1 if "lazy" in name else 2**28)
    reader = Naming(pickle.dumps(before := opened(second(name))))
    after = reader.load()
    check(result_answers(after), json.loads(second(name).read_text()))
    xr.testing.assert_identical(after.posterior, before.posterior)
    assert (after.settings, type(after)) == (before.settings, type(before))
    ours = {name for package, name in reader.names if package == "torchstatvar"}
    assert ours <= {"Fit", "Panel", "rebuild_guide"}
    assert not {"pandas", "xarray"} & {package for package, _ in reader.names}


def test_a_large_fit_that_reads_its_file_can_be_pickled(monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 1)
    fit = tsv.load(FIXTURES / "format_2" / "nuts.nc")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).posterior, fit.posterior)
    monkeypatch.setenv("TORCHSTATVAR_MAX_GB", "1e-9")
    with pytest.raises(ValueError, match=r"Use Fit\.save"):
        pickle.dumps(fit)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_makes_no_draw(duplicate, monkeypatch):
    fit = opened(second("lazy_var"))
    with monkeypatch.context() as patch:
        patch.setattr(type(fit.guide), "sample", None)
        patch.setattr(type(fit.guide), "sample_each", None)
        twin = duplicate(fit)
    assert (twin.data is fit.data) == (duplicate is copy.copy)
    xr.testing.assert_identical(twin.posterior, fit.posterior)


def test_each_moved_class_is_found_where_a_pickle_looks():
    for row in [*MOVED, *PACKAGES]:
        module, _, name = row.partition(":")
        path = Path(tsv.__file__).parent.joinpath(*module.split("."))
        real = path.with_suffix(".py"), path / "__init__.py"
        assert not any(x.exists() for x in real), f"The stand-in would hide {module}."
        assert not name or callable(pickle.loads(f"ctorchstatvar.{module}\n{name}\n.".encode()))
        parent = module.rpartition(".")[0]
        assert parent in PACKAGES or (path.parent / "__init__.py").exists(), f"List {parent}."


SCRIPT = """
import pickle, sys, torch
hooks = list(sys.meta_path), list(sys.path_hooks)
assert pickle.loads(b"ctorchstatvar.process._state_space\\nMoments\\n.")
ours = [module for name, module in sys.modules.items() if name.startswith("torchstatvar.")]
assert not any(hasattr(module, "probe") for module in ours)
assert not {"pyro", "pandas", "lightning", "numba"} & set(sys.modules)
assert hooks == (sys.meta_path, sys.path_hooks)
print(type(torch.load(sys.argv[1], weights_only=False)).__name__)
"""


def test_a_new_process_opens_a_pickle_and_imports_nothing_early():
    command = [sys.executable, "-c", SCRIPT, cases.FOLDER / "whole" / "decoder.pt"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "Decoder\n", done.stderr
