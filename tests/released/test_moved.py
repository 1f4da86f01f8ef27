"""The stand-ins for the private modules that released pickles name."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import torchstatvar
from tests.released.cases import FOLDER
from torchstatvar._moved import MOVED


@pytest.mark.parametrize("released", MOVED)
def test_each_name_is_found_where_a_pickle_looks(released):
    path = Path(torchstatvar.__file__).parent.joinpath(*released.split("."))
    assert not path.with_suffix(".py").exists(), "The stand-in would hide a real module."
    for name in MOVED[released][1]:
        assert isinstance(pickle.loads(f"ctorchstatvar.{released}\n{name}\n.".encode()), type)


SCRIPT = """
import sys, torch
hooks = list(sys.meta_path), list(sys.path_hooks)
if sys.argv[1] == "imported":
    import torchstatvar
    ours = [module for name, module in sys.modules.items() if name.startswith("torchstatvar.")]
    assert not any(hasattr(module, "probe") for module in ours)
    assert not {"pyro", "pandas", "lightning", "numba"} & set(sys.modules)
    assert hooks == (sys.meta_path, sys.path_hooks)
print(type(torch.load(sys.argv[2], weights_only=False)).__name__)
"""


@pytest.mark.parametrize("start", ["imported", "not imported"])
def test_a_new_process_opens_a_pickle_and_imports_nothing_early(start):
    command = [sys.executable, "-c", SCRIPT, start, FOLDER / "whole" / "decoder.pt"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "Decoder\n", done.stderr
