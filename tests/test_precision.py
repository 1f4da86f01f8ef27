"""TF32 and autocast round float32 products to about three digits. That must spoil none of ours."""

import contextlib

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from tests.process.summaries import FUNCTIONS
from tests.svi_cases import quiet, trainer
from torchstatvar import distributions, process
from torchstatvar.inference import SeriesDataModule, VARModule

pytestmark = quiet


class TensorFloat32(TorchDispatchMode):
    """Rounds the factors of every float32 product to ten bits, as a recent GPU does under TF32."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.__name__.split(".")[0].rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm") and args[-1].dtype == torch.float32:
            bits = (x.contiguous().view(torch.int32) for x in args[-2:])
            args = (*args[:-2], *(((x + 0x1000) & ~0x1FFF).view(torch.float32) for x in bits))
        return operator(*args, **(kwargs or {}))


@contextlib.contextmanager
def tensor_float_32():
    torch.set_float32_matmul_precision("high")
    try:
        with TensorFloat32():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.fixture(params=[tensor_float_32, lambda: torch.autocast("cpu")], ids=["tf32", "autocast"])
def lowered(request):
    with tsv.use_compiled(False):
        yield request.param


def everything(a, sigma, y):
    """The results of the maps, the filter, the laws and the summaries, for float32 inputs."""
    torch.manual_seed(1)
    dyn, varma = tsv.to_var(a, sigma), tsv.to_varma(a, a / 2, sigma)
    gappy, latent = y.where(y < 1, torch.nan), distributions.LatentVAR(dyn, sigma, sigma, len(y))
    found = [*dyn, *tsv.to_var(a, gamma0=sigma, root="cholesky"), *varma, varma.gamma0]
    found += [tsv.from_var(dyn.phi, sigma), tsv.maps.from_pacf(tsv.maps.to_pacf(a))]
    found += [*latent.filter(gappy), *latent.smooth(gappy), latent.impute(gappy)]
    found += [process.innovations(dyn, y), process.impute(dyn, gappy)]
    for law in distributions.VAR(dyn, len(y)), distributions.VARMA(varma, len(y)), latent:
        ahead = law.prefix_condition(y[:4])
        found += [law.log_prob(y), law.log_prob(gappy), law.rsample(), law.variance]
        found += [ahead.mean, ahead.variance, ahead.rsample(), ahead.log_prob(y[4:])]
    wishart = distributions.InverseWishart(9.0, sigma)
    found += [wishart.rsample(), wishart.log_prob(dyn.gamma0)]
    return found + [function(dyn.phi, sigma, varma.theta) for function in FUNCTIONS.values()]


def test_the_mathematics_gives_the_same_values_and_gradients(lowered):
    inputs = [x.float().requires_grad_() for x in (random_a(2, 2), random_cov(2))]
    y, results = torch.randn(12, 2), []
    for context in (contextlib.nullcontext, lowered):
        with context():
            found = everything(*inputs, y)
            total = sum(x.sum() for x in found)
            results.append([found, torch.autograd.grad(total, inputs)])
    assert_close(*results, rtol=0, atol=0)


def test_a_long_memory_survives_in_the_layer(lowered):
    layer, u = tsv.nn.StateSpaceLayer(8, 8, half_lives=(10_000, 20_000)), torch.randn(1, 30_000, 8)
    with torch.no_grad():
        right = layer(u.double())[0]
        with lowered():
            found = torch.func.vmap(layer)(u[None])[0][0]  # which scans in plain operators
    assert (found - right).norm() < 0.01 * right.norm()


def test_a_step_of_a_wide_var_has_the_gradient_of_float64(lowered):
    data, module = SeriesDataModule(np.random.default_rng(0).normal(size=(90, 66))), VARModule(1)
    module.start_from(data)
    expected = torch.autograd.grad(module.loss(data.batch(0)), list(module.parameters()))
    with lowered(), tsv._device.float32_products():
        found = torch.autograd.grad(module.loss(data.batch(0)), list(module.parameters()))
    assert_close(found, expected)


def test_a_wide_var_trains_in_mixed_precision():
    module, y = VARModule(1), np.random.default_rng(0).normal(size=(90, 66))
    (runner := trainer(precision="bf16-mixed", max_steps=2)).fit(module, SeriesDataModule(y))
    assert runner.callback_metrics["loss"].isfinite() and module.skipped == 0
