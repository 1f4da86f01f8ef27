"""Each model beyond the plain VAR, as a GPU would run it."""

import io
import pickle

import numpy as np
import pyro
import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchstatvar as tsv
from tests.svi_cases import quiet
from tests.test_device_steps import svi_step
from torchstatvar._device import deferred_checks
from torchstatvar.inference.density import Density
from torchstatvar.parts import SeriesModel, Spec, isolated

pytestmark = quiet
ROWS, LENGTHS = 24, (12, 7, 5)
MODELS = {
    "student_t": (2, {"noise": "student_t"}),
    "volatility": (2, {"noise": "stochastic_volatility"}),
    "few series on factors": (4, {"factors": 2}),
    "many series on factors": (30, {"factors": 2}),
    "measurement_error": (2, {"measurement_error": True}),
    "panel": (2, {"members": LENGTHS}),
    "factors with student_t": (4, {"factors": 2, "noise": "student_t"}),
}


def with_gaps(dim):
    y = np.random.default_rng(0).normal(size=(ROWS, dim))
    y[3] = y[6, 0] = np.nan
    return y


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def case(request):
    """A table with gaps, of which a panel's other members have none; and what is asked of it."""
    dim, options = request.param
    with tsv.use_compiled(False):
        yield with_gaps(dim), options


def arguments(y, options):
    if "members" in options:
        return {"data": np.split(y, np.cumsum(LENGTHS[:-1])), "prior": None}
    return {"data": y, "prior": None} | options


def on_meta(thing):
    """A copy with every tensor moved, however deep it lies."""
    tensors, file = [], io.BytesIO()

    class Out(pickle.Pickler):
        def persistent_id(self, x):
            return tensors.append(x) or len(tensors) if torch.is_tensor(x) else None

    class In(pickle.Unpickler):
        def persistent_load(self, count):
            return tensors[count - 1].to("meta")

    Out(file).dump(thing)
    return In(io.BytesIO(file.getvalue())).load()


@pytest.mark.parametrize("fake", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_gradient_stays_on_its_device(case, fake):
    y, options = case
    spec = Spec(tsv.priors.Adaptive(), 2, **options)
    with isolated(0, torch.device("cpu")):
        density = on_meta(Density(SeriesModel(torch.tensor(y), torch.randn(ROWS, 1), spec)))
    with isolated(0, torch.device("cpu")):
        point = torch.zeros(len(density.start), requires_grad=True, device="meta")
        mode = FakeTensorMode(allow_non_fake_inputs=True) if fake else torch.enable_grad()
        with mode, pyro.validation_enabled(False), deferred_checks():
            assert torch.autograd.grad(density.evaluate(point), point)[0].device.type == "meta"


def test_a_step_of_svi_reads_nothing_back(case):
    assert not svi_step(**arguments(*case), lags=2).waits
