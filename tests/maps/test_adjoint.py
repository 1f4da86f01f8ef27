"""The written adjoints, and float32 in a training step, against autograd in float64."""

import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar._device import MIN_FLOAT32_DIM, float32_products
from torchstatvar.maps import gaussian_terms, quick_recursions
from torchstatvar.maps._recursions import reverse_map
from torchstatvar.process import Compressed, likelihood_from_matrices


def with_gradients(value, inputs):
    return value, *torch.autograd.grad(value, inputs, materialize_grads=True)


@pytest.mark.parametrize("lags", [1, 2, 4])
@pytest.mark.parametrize("field", tsv.Dynamics._fields)
def test_each_field_has_the_gradient_of_the_definition(field, lags):
    inputs = random_a(3, lags, (2,)).requires_grad_(), random_cov(3, (2,)).requires_grad_()
    with tsv.use_compiled(False):
        found = getattr(tsv.to_var(*inputs), field)
    expected, weights = (
        getattr(reverse_map(*inputs, "symmetric", True), field),
        torch.randn_like(found),
    )
    assert_close(*(with_gradients((x * weights).sum(), inputs) for x in (found, expected)))


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize(("rows", "lags", "regressors"), [(4, 3, 0), (9, 1, 2), (60, 3, 2)])
def test_the_likelihood_needs_no_dynamics(rows, lags, regressors, root):
    y, x, beta = (torch.randn(s).double() for s in ((rows, 3), (rows, regressors), (regressors, 3)))
    inputs = a, sigma, beta = [v.requires_grad_() for v in (random_a(3, lags), random_cov(3), beta)]
    found = likelihood_from_matrices(Compressed.of(y, x, lags), a, sigma, beta, root)
    expected = tsv.process.log_likelihood(reverse_map(a, sigma, root, True), y - x @ beta)
    assert_close(with_gradients(found, inputs), with_gradients(expected, inputs))


@pytest.mark.parametrize(("batch", "other"), [((2,), (2,)), ((), (2,)), ((2, 1), (3,)), ((2,), ())])
def test_gaussian_terms(batch, other):
    cov = random_cov(3, batch).requires_grad_()
    half = torch.randn(*other, 3, 4).double().requires_grad_()
    trace = (half * (cov.inverse() @ half)).sum((-2, -1))
    assert_close(gaussian_terms(cov, half), (cov.logdet() / 2, trace))
    assert torch.autograd.gradcheck(gaussian_terms, (cov, half))
    assert torch.autograd.gradgradcheck(gaussian_terms, (cov, half), fast_mode=True)


@pytest.mark.parametrize(("decades", "dtype"), [(1, "float32"), (4, "float32"), (8, "float64")])
def test_a_step_takes_float32_only_where_its_gradient_is_the_same(decades, dtype):
    m = MIN_FLOAT32_DIM
    axes = torch.linalg.qr(torch.randn(m, m).double()).Q
    sigma = axes * torch.logspace(0, -decades, m).double() @ axes.mT
    inputs = (0.3 * torch.randn(2, m, m).double() / m**0.5).requires_grad_(), sigma.requires_grad_()
    with tsv.use_compiled(False):
        y = tsv.distributions.VAR(tsv.to_var(*inputs), 100).sample()
    data = Compressed.of(y, y[:, :0], 2)
    exact = with_gradients(likelihood_from_matrices(data, *inputs, None, "symmetric"), inputs)
    with float32_products():
        assert quick_recursions(*inputs, "symmetric", may_round=True)[0].dtype == getattr(
            torch, dtype
        )
        rough = with_gradients(likelihood_from_matrices(data, *inputs, None, "symmetric"), inputs)
    assert abs(rough[0] - exact[0]) < 0.05  # nats, where one draw's ELBO varies by tens
    for found, expected in zip(rough[1:], exact[1:], strict=True):
        assert (found - expected).norm() < 1e-2 * expected.norm()
