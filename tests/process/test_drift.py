"""The kernel for a VAR beside drifting coefficients, against the plain filter in torch."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar.compiler import capture
from torchstatvar.process import Design, Drift, drift_log_likelihood


def problem(m, lags, counts, rows):
    """A likelihood, and the inputs that it is differentiated in."""
    y = torch.randn(rows, m, dtype=torch.float64)
    y[torch.rand(rows, m) < 0.3] = torch.nan
    y[0, 0], y[3:5], y[5:6] = 1.0, torch.nan, 0.5
    design = Design(torch.randn(rows, sum(counts)).double(), np.cumsum([0, *counts], dtype=np.intp))
    sizes = (m,), (rows, m), (len(counts),), (len(counts), m)
    inputs = random_a(m, lags), random_cov(m), *(torch.rand(x).double() for x in sizes)

    def likelihood(a, sigma, error_sd, loc, speed, sd):
        drift = Drift(design, -(speed**4), sd) if counts else None
        return drift_log_likelihood(tsv.to_var(a, sigma), error_sd, y, loc, drift)

    return likelihood, [x.requires_grad_() for x in inputs]


def with_gradients(likelihood, inputs):
    total = likelihood(*inputs)
    return total, torch.autograd.grad(3 * total, inputs, materialize_grads=True)


# The sizes straddle the width of a vector and of each tile.
@pytest.mark.parametrize(
    ("m", "lags", "counts", "rows"),
    [
        (1, 1, (), 1),
        (1, 3, (1, 2), 2),
        (2, 1, (1, 2, 2), 3000),
        (3, 4, (), 30),
        (8, 2, (2,), 30),
        (9, 3, (1, 1), 30),
        (18, 1, (1, 2), 40),
        (27, 2, (3,), 8),
    ],
)
def test_the_value_and_every_gradient_are_the_plain_filters(m, lags, counts, rows):
    case = problem(m, lags, counts, rows)
    found = with_gradients(*case)
    assert "CompiledDrift" in type(found[0].grad_fn).__name__
    with tsv.use_compiled(False):
        assert_close(found, with_gradients(*case), rtol=1e-8, atol=1e-8)
    with torch.no_grad():
        assert case[0](*case[1]) == found[0]


def test_two_derivatives_match_finite_differences():
    likelihood, (a, sigma, *rest) = problem(2, 2, (1, 2), 7)

    def run(a, *rest):
        return likelihood(a, sigma.detach(), *rest)

    assert torch.autograd.gradcheck(run, (a, *rest), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, (a, *rest), fast_mode=True)


@pytest.mark.parametrize("counts", [(), (1, 2)])
def test_a_graph_recovers_from_a_breakdown(counts):
    """It keeps the kernel's working space, which the breakdown fills with NaN."""
    likelihood, inputs = problem(3, 2, counts, 12)
    a, sigma, error_sd, *rest = (x.detach() for x in inputs)

    def run(error_sd):
        total = likelihood(a, sigma, error_sd.requires_grad_(), *rest)
        return {"total": total, "gradient": torch.autograd.grad(total, error_sd)[0]}

    program = capture(run, error_sd.numpy())
    assert not program.left_to_torch and np.isnan(program(np.full(3, np.nan))).all()
    expected = np.hstack([x.detach() for x in run(2 * error_sd).values()])
    np.testing.assert_allclose(program(2 * error_sd.numpy()), expected, rtol=1e-10)


def test_a_breakdown_is_named():
    likelihood, (a, sigma, error_sd, loc, *rest) = problem(2, 1, (1,), 8)
    with pytest.raises(tsv.DomainError, match="loc"):
        likelihood(a, sigma, error_sd, loc * torch.nan, *rest)
    with pytest.raises(tsv.DomainError, match="obs_cov"):
        likelihood(a, sigma, error_sd * torch.nan, loc, *rest)
