"""The device under test.

``make test-gpu`` loads no conftest above this one, so these tests may import nothing but pytest,
the package and what the package requires.
"""

import os
import sys
from pathlib import Path

import pytest
import torch

import torchstatvar as tsv

NAME = os.environ.get("TORCHSTATVAR_TEST_DEVICE")
SHARED = Path(os.environ.get("TORCHSTATVAR_SHARED", Path(__file__).parents[3] / "shared"))
STAND_IN = SHARED / "standin"

if NAME == "sim" and STAND_IN.is_dir():
    # It adds the device to torch and to Lightning for good, so these tests take a process alone.
    sys.path.append(str(STAND_IN))
    __import__("simdev")


@pytest.fixture(autouse=True)
def device():
    """CUDA, unless ``TORCHSTATVAR_TEST_DEVICE`` names another. The CPU compiles no kernel."""
    if NAME is None and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    if NAME == "sim" and not STAND_IN.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{STAND_IN} is absent; point TORCHSTATVAR_SHARED at the shared folder")
    torch.manual_seed(0)
    with tsv.use_compiled(False):
        yield NAME or "cuda"
