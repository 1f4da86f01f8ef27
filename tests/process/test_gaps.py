import pytest
import torch

import torchstatvar as tsv
from tests.process.dense import (
    assert_close,
    assert_gaussian,
    condition_var,
    randn,
    random_dyn,
    with_gaps,
)
from torchstatvar.maps._dynamics import map_fields
from torchstatvar.process import _gaps, impute, marginal_log_likelihood


@pytest.fixture(params=["banded", "dense", "filter"])
def route(request, monkeypatch):
    monkeypatch.setattr(_gaps, "suits_dense", lambda *_: request.param != "filter")
    with tsv.use_compiled(request.param == "banded"):
        yield


@pytest.mark.parametrize(("m", "p", "steps"), [(1, 1, 9), (3, 2, 14), (2, 4, 3), (5, 3, 20)])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.8])
def test_matches_the_dense_marginal(route, m, p, steps, share):
    dyn, y, loc = random_dyn(m, p), with_gaps(randn(steps, m), share), randn(m)
    assert_close(marginal_log_likelihood(dyn, y, loc=loc), condition_var(dyn, y - loc)[0])


def test_complete_and_empty_series(route):
    dyn, y = random_dyn(3, 2), randn(8, 3)
    assert_close(marginal_log_likelihood(dyn, y), condition_var(dyn, y)[0])
    assert_close(marginal_log_likelihood(dyn, y * torch.nan), 0.0)
    assert torch.equal(impute(dyn, y), y)


def test_batches_broadcast_and_keep_their_own_gaps(route):
    dyn, y = random_dyn(2, 2, (2, 1)), with_gaps(randn(3, 7, 2))
    found = marginal_log_likelihood(dyn, y)
    for i in range(2):
        one = map_fields(dyn, lambda x, _, i=i: x[i, 0])
        assert_close(found[i], [condition_var(one, series)[0] for series in y.unbind()], 1e-8)


def test_two_derivatives_match_finite_differences(route):
    gaps = with_gaps(torch.zeros(2, 8, 2))

    def run(a, scale, y):
        return marginal_log_likelihood(tsv.to_var(a, scale.exp().diag()), y + gaps)

    inputs = [x.requires_grad_() for x in (randn(2, 2, 2), randn(2), randn(8, 2))]
    assert torch.autograd.gradcheck(run, inputs)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_imputations_have_the_joint_posterior_law(route):
    dyn, y = random_dyn(2, 2), with_gaps(randn(7, 2))
    draws = impute(dyn.expand((5000,)), y)
    assert (draws[:, ~y.isnan()] == y[~y.isnan()]).all()
    assert_gaussian(draws, *condition_var(dyn, y)[1:])


def test_imputations_are_differentiable_and_follow_their_generator(route):
    y, state = with_gaps(randn(6, 2)), torch.get_rng_state()

    def run(a):
        return impute(tsv.to_var(a, torch.eye(2)), y, generator=torch.Generator().manual_seed(1))

    a = torch.full((2, 2, 2), 0.3, dtype=torch.float64)
    assert torch.equal(run(a), run(a)) and torch.equal(state, torch.get_rng_state())
    (slope,) = torch.autograd.grad(run(a.requires_grad_()).sum(), a)
    assert_close(slope.sum(), (run(a + 1e-6) - run(a - 1e-6)).sum() / 2e-6, 1e-6)


@pytest.mark.parametrize("function", [marginal_log_likelihood, impute])
def test_infinity_is_not_a_gap(route, function):
    y = with_gaps(randn(6, 2))
    y[1, 1] = torch.inf
    with pytest.raises(tsv.DomainError, match=r"entry \(1, 1\) is inf"):
        function(random_dyn(2, 1), y)


def test_a_wide_table_with_ragged_ends_needs_no_filter():
    """Series that are independent AR(1)s have the sum of their own likelihoods."""
    a, y = randn(150), randn(30, 150)
    y[:9, :20] = y[-2:, 100:] = torch.nan
    whole = tsv.to_var(torch.stack([a.diag(), 0 * a.diag()]), torch.eye(150))
    parts = tsv.to_var(a[:, None, None, None], torch.eye(1))
    expected = marginal_log_likelihood(parts, y.T[..., None]).sum()
    assert_close(marginal_log_likelihood(whole, y), expected)
    with tsv.use_compiled(False):
        assert_close(marginal_log_likelihood(whole, y), expected)
