import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchstatvar as tsv

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
# A shell starts a background job with Ctrl-C ignored, and several tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("TORCHSTATVAR_SHARED", default))
    if not folder.is_dir():
        reason = f"{folder} is absent; point TORCHSTATVAR_SHARED at the shared data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    os.environ["TORCHSTATVAR_SHARED"] = str(folder.resolve())  # where the experiments look
    return folder


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def as_a_device(monkeypatch):
    """The CPU takes a device's routes: no kernel, roots by products, and a filter without LU."""
    monkeypatch.setattr(tsv._device, "_HOSTS", ())
    with tsv.use_compiled(False):
        yield


@pytest.fixture(params=["compiled", "torch"])
def both_paths(request):
    """Runs a test once on the kernels and once on their torch twins."""
    with tsv.use_compiled(request.param == "compiled"):
        yield
