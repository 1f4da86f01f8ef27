"""Device-clean code, checked on ``meta`` and fake tensors. ``tests/gpu`` has the rest."""

import contextlib

import pyro
import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from tests.operations import Operations


def objective(a, cov, y, root="symmetric", held="sigma"):
    dyn = tsv.to_var(a, root=root, **{held: cov})
    law = tsv.distributions.VAR(dyn, duration=y.shape[-2], loc=y[..., :1, :])
    prior = tsv.distributions.InverseWishart(9.0, cov)
    return law.log_prob(y).sum() + prior.log_prob(dyn.gamma0).sum()


@pytest.mark.parametrize("fake", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize("held", ["sigma", "gamma0"])
def test_forward_and_backward_on_meta(fake, root, held):
    mode = FakeTensorMode(allow_non_fake_inputs=True) if fake else contextlib.nullcontext()
    with mode, pyro.validation_enabled(False):
        a = torch.zeros(4, 2, 3, 3, device="meta", requires_grad=True)
        cov, y = torch.eye(3, device="meta"), torch.zeros(6, 3, device="meta")
        layer = tsv.nn.StationaryVAR(3, 2, root=root, device="meta")
        law = tsv.distributions.InverseWishart(9.0, cov)
        draw = law.mean if torch.__version__ < "2.7" else law.rsample((2,))  # no gamma on meta
        (objective(a, cov, y, root, held) + layer.rsample(5).sum() + draw.sum()).backward()
    assert a.grad.is_meta
    assert layer.free_variance.grad.is_meta


def operations(batch, lags=4):
    a, cov = random_a(3, lags, (batch,)).requires_grad_(), random_cov(3, (batch,))
    y = torch.randn(batch, 20, 3, dtype=torch.float64)
    with tsv.use_compiled(False), Operations() as log:
        tsv.distributions.VAR(tsv.to_var(a, cov), 20).log_prob(y).sum().backward()
    return log.names


def test_operation_count_does_not_depend_on_the_batch():
    assert operations(2) == operations(64)
