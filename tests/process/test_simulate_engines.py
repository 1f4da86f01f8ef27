import numpy as np
import pytest
import torch

import torchstatvar as tsv
from tests.process.dense import assert_close, randn, random_dyn, var_cov
from torchstatvar.process import simulate


@pytest.fixture(params=["compiled", "scan"])
def engine(request):
    with tsv.use_compiled(request.param == "compiled"):
        yield


@pytest.mark.parametrize("steps", [1, 2, 16, 17, 37])
@pytest.mark.parametrize("known", [0, 1, 3, 5])
def test_the_path_is_the_dense_cholesky_factor_times_the_noise(engine, steps, known):
    dyn, noise = random_dyn(2, 3), randn(known + steps, 2)
    factor = torch.from_numpy(np.linalg.cholesky(var_cov(dyn, known + steps)))
    path = (factor @ noise.flatten()).view_as(noise)
    assert_close(simulate(dyn, noise[known:], history=path[:known]), path[known:])


@pytest.mark.parametrize(
    "known", [1, pytest.param(0, marks=pytest.mark.slow), pytest.param(4, marks=pytest.mark.slow)]
)
def test_two_derivatives_with_broadcast_batches(engine, known):
    def run(a, scale, noise, history):
        return simulate(tsv.to_var(a, scale.exp().diag()), noise, history=history)

    inputs = randn(2, 1, 2, 2, 2), randn(2), randn(3, 20, 2), randn(known, 2)
    inputs = [x.requires_grad_(x.numel() > 0) for x in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_the_scan_keeps_its_digits_near_a_unit_root():
    dyn, noise = tsv.to_var(2 * randn(4, 4, 4), torch.eye(4)), randn(20_000, 4)
    expected = simulate(dyn, noise)
    with tsv.use_compiled(False):
        assert_close(simulate(dyn, noise), expected, 1e-9 * expected.abs().max().item())


def test_no_rows(engine):
    assert simulate(random_dyn(2, 2, (3,)), randn(0, 2)).shape == (3, 0, 2)
