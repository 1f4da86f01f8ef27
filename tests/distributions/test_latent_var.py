import numpy as np
import pyro
import pytest
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from tests.cases import needs_whole_graphs
from tests.process.dense import (
    assert_close,
    assert_gaussian,
    by_step,
    condition,
    condition_var,
    randn,
    random_cov,
    random_dyn,
    var_cov,
    with_gaps,
)
from tests.process.test_kalman import by_statsmodels
from torchstatvar.distributions import VAR, LatentVAR

STEPS, K, M = 6, 2, 3


@pytest.fixture(params=["compiled", "scan"])
def engine(request):
    with tsv.use_compiled(request.param == "compiled"):
        yield


class Case:
    """Three states and two series, beside their dense law."""

    def __init__(self, noise):
        full, variances = random_cov(STEPS, K), randn(STEPS, K).exp()
        given, dense = {
            "full": (full[0], full[0]),
            "diagonal": (variances[0], variances[0].diag()),
            "number": (0.5, 0.5 * torch.eye(K)),
            "zero": (0, torch.zeros(K, K)),
            "zero matrix": (torch.zeros(K, K), torch.zeros(K, K)),
            "varying full": (full, full),
            "varying diagonal": (variances, variances.diag_embed()),
        }[noise]
        dyn, loads, self.loc = random_dyn(M, 2), randn(K, M), randn(STEPS, K)
        self.law = LatentVAR(dyn, loads, given, STEPS, self.loc, time_varying="varying" in noise)
        self.prior, self.loads = var_cov(dyn, STEPS), np.kron(np.eye(STEPS), loads)
        self.noise = linalg.block_diag(*dense.expand(STEPS, K, K).double().numpy())
        self.cov = self.loads @ self.prior @ self.loads.T + self.noise
        self.y = with_gaps(self.law.sample())

    def states(self, y):
        return condition(self.prior, self.loads, self.noise, y - self.loc)

    def cells(self, y):
        density, mean, cov = condition(self.cov, np.eye(STEPS * K), 0 * self.cov, y - self.loc)
        return density, mean + self.loc.flatten().numpy(), cov


@pytest.fixture(
    params=["full", "diagonal", "number", "zero", "zero matrix", "varying full", "varying diagonal"]
)
def case(request):
    return Case(request.param)


def test_density_and_moments_match_scipy(engine, case):
    density, *law = case.states(case.y)
    assert_close(case.law.log_prob(case.y), density)
    mean, cov = by_step(*law, STEPS)
    assert_close(case.law.smooth(case.y).mean, mean)
    assert_close(case.law.smooth(case.y).cov, cov)
    assert_close(case.law.posterior(case.y).mean, mean)
    assert_close(case.law.posterior(case.y).variance, np.einsum("tii->ti", cov))
    _, *law = case.states(torch.cat([case.y[:3], case.y[3:] * torch.nan]))
    for found, expected in zip(case.law.filter(case.y), by_step(*law, STEPS), strict=True):
        assert_close(found[2], expected[2])
    assert_close(case.law.variance.flatten(), np.diag(case.cov).copy())


def test_draws_of_series_paths_and_gaps(case):
    assert_gaussian(case.law.rsample((6000,)), case.loc.flatten().numpy(), case.cov)
    assert_gaussian(case.law.posterior(case.y).rsample((6000,)), *case.states(case.y)[1:])
    case.y[1] = torch.tensor([0.5, torch.nan])
    assert_gaussian(case.law.impute(case.y, (6000,)), *case.cells(case.y)[1:])


def test_the_posterior_has_a_density_unless_noise_is_zero(case):
    posterior = case.law.posterior(case.y)
    path = posterior.sample()
    if not case.noise.any():
        with pytest.raises(ValueError, match="no density"):
            posterior.log_prob(path)
    else:
        expected = stats.multivariate_normal(*case.states(case.y)[1:]).logpdf(path.flatten())
        assert_close(posterior.log_prob(path), expected)


def check_continuation(law, y, cells):
    start, mean, cov = cells(torch.cat([y[:4], y[4:] * torch.nan]))
    rest, known = law.prefix_condition(y[:4]), y[:4].numel()
    mean, cov = mean[known:], cov[known:, known:]
    assert_close(rest.log_prob(y[4:]), cells(y)[0] - start)
    assert_close(rest.mean.flatten(), mean)
    assert_close(rest.variance.flatten(), np.diag(cov).copy())
    assert_gaussian(rest.rsample((6000,)), mean, cov)


def test_a_prefix_conditions_the_rest(case):
    check_continuation(case.law, case.y, case.cells)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_prefix_conditions_a_var(gaps):
    dyn, y, loc = random_dyn(2, 2), randn(6, 2), randn(6, 2)

    def cells(y):
        density, mean, cov = condition_var(dyn, y - loc)
        return density, mean + loc.flatten().numpy(), cov

    y = with_gaps(y) if gaps else y
    check_continuation(VAR(dyn, 6, loc), y, cells)
    assert_gaussian(VAR(dyn, 6, loc).impute(y, (6000,)), *cells(y)[1:])


def test_every_route_to_a_var_with_gaps_agrees(engine):
    dyn, y = random_dyn(3, 2), with_gaps(randn(4, 9, 3))
    expected = [condition_var(dyn, series)[0] for series in y]
    law = VAR(dyn, 9)
    assert_close(law.log_prob(y), expected, 1e-8)
    assert_close(law.to_event(0).mask(True).log_prob(y), expected)
    assert_close(torch.func.vmap(law.log_prob)(y), expected)
    assert_close(LatentVAR(dyn, torch.eye(3), 0.0, 9).log_prob(y), expected)
    assert law.support.check(y).all()


def test_gaps_under_torch_func():
    a, y = randn(3, 2, 2, 2).requires_grad_(), with_gaps(randn(8, 2))

    def density(a):
        return VAR(tsv.to_var(a, torch.eye(2)), 8).log_prob(y)

    (expected,) = torch.autograd.grad(density(a).sum(), a)
    assert_close(torch.func.vmap(torch.func.grad(density))(a), expected)


@needs_whole_graphs
def test_under_torch_compile_gaps_need_the_latent_form():
    dyn, y = random_dyn(2, 1), randn(3, 2)
    var = torch.compile(VAR(dyn, 3, validate_args=True).log_prob, backend="eager", fullgraph=True)
    assert_close(var(y), condition_var(dyn, y)[0])
    y[1, 0] = torch.nan
    with pytest.raises(ValueError, match="Use LatentVAR"):
        var(y)
    law = LatentVAR(dyn, torch.eye(2), 0.0, 3)
    latent = torch.compile(law.log_prob, backend="eager", fullgraph=True)
    assert_close(latent(y), condition_var(dyn, y)[0])


def test_nan_in_the_mean_is_not_a_gap():
    law = VAR(random_dyn(2, 1), 5, torch.tensor([0, torch.nan]), validate_args=False)
    assert law.log_prob(with_gaps(randn(5, 2))).isnan()


def test_float32_over_5000_steps_with_tiny_noise(engine):
    rotation = torch.linalg.qr(torch.randn(8, 8)).Q
    sigma = rotation * torch.logspace(-6, 0, 8) @ rotation.T
    dyn = tsv.to_var(0.3 * torch.randn(1, 8, 8), sigma)
    law = LatentVAR(dyn, torch.randn(8, 8), torch.logspace(-6, 0, 8), 5000)
    y = law.sample()
    found = law.log_prob(y)
    space = tsv.process.StateSpace.of(dyn, law.obs_matrix[None], law._obs_cov)
    assert found.dtype == y.dtype == torch.float32
    assert found.item() == pytest.approx(by_statsmodels(space, y)[0], rel=2e-7)


def test_batches_and_plates():
    dyn, noise = random_dyn(M, 2, (4, 1)), randn(5, K).exp()
    law = LatentVAR(dyn, randn(K, M), noise, STEPS, diagonal=True)
    with pyro.plate("outer", 3, dim=-3), pyro.poutine.trace() as tracer:
        y = pyro.sample("y", law)
    wide = tracer.trace.nodes["y"]["fn"]
    assert type(wide) is LatentVAR and y.shape == (3, 4, 5, STEPS, K)
    full = LatentVAR(dyn, law.obs_matrix, noise.diag_embed(), STEPS)
    assert_close(wide.log_prob(y), full.log_prob(y))
    assert wide.smooth(y[0, 0, 0]).cov.shape == (3, 4, 5, STEPS, M, M)
    paths = wide.posterior(y[0, 0, 0]).sample((2,))
    assert paths.shape == (2, 3, 4, 5, STEPS, M) and not torch.equal(paths[:, 0], paths[:, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obs_matrix": torch.ones(M, K)}, r"obs_matrix must have shape \(..., k, 3\)"),
        ({"obs_matrix": torch.ones(K, M) / 0}, "obs_matrix must be finite"),
        ({"obs_cov": torch.ones(STEPS, K)}, "time_varying=True"),
        ({"obs_cov": torch.ones(5, K), "time_varying": True}, r"shape \(..., 6, 2\)"),
        ({"obs_cov": -1.0}, "negative variance"),
        ({"obs_cov": torch.tensor([[1.0, 2], [2, 1]])}, "smallest eigenvalue is -1"),
        ({"obs_cov": torch.tensor([[1.0, 0], [0.5, 1]])}, "not symmetric"),
        ({"loc": torch.ones(M)}, "loc must have shape"),
        ({"duration": 0}, "duration must be a whole number"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"obs_matrix": torch.ones(K, M), "obs_cov": 1.0, "duration": STEPS}
    with pytest.raises(ValueError, match=message):
        LatentVAR(random_dyn(M, 1), **good | change, validate_args=True)


def test_a_prefix_must_leave_something_to_forecast():
    with pytest.raises(ValueError, match="below the duration"):
        VAR(random_dyn(2, 1), 4).prefix_condition(randn(4, 2))


@pytest.mark.parametrize("fake", [False, True])
def test_runs_without_reading_values(fake):
    mode = torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True)
    with mode if fake else torch.device("cpu"):
        shapes = (2, 2, 2), (2, 2), (3, 2), (3, 3), (20, 3)
        a, sigma, c, r, y = (torch.empty(s, device="meta", requires_grad=True) for s in shapes)
        law = LatentVAR(tsv.to_var(a, sigma), c, r, 20, validate_args=False)
        posterior, var = law.posterior(y), VAR(law.dyn, 20, validate_args=False)
        path = posterior.rsample()
        outputs = law.rsample(), law.impute(y), posterior.log_prob(path), var.log_prob(path)
        sum(x.sum() for x in (*outputs, var.prefix_condition(path[:3]).rsample())).backward()
    assert a.grad.device.type == "meta"
