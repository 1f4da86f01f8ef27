"""The device under test.

``make test-gpu`` loads no conftest above this one, so these tests may import nothing but pytest,
the package and what the package requires.
"""

import os

import pytest
import torch

import torchstatvar as tsv


@pytest.fixture(autouse=True)
def device():
    """CUDA, unless ``TORCHSTATVAR_TEST_DEVICE`` names another. The CPU compiles no kernel."""
    name = os.environ.get("TORCHSTATVAR_TEST_DEVICE")
    if name is None and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    torch.manual_seed(0)
    with tsv.use_compiled(False):
        yield name or "cuda"
