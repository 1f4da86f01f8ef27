"""Each prior's draws against its defining equations, simulated directly with SciPy."""

import numpy as np
import pyro
import pytest
import scipy.linalg
import torch
from scipy import stats

from torchstatvar import priors
from torchstatvar.priors._entries import assemble, off_diagonal

N = 20_000
LIKE = torch.empty((), dtype=torch.float64)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw_a(prior, dim, lags, n=N):
    with pyro.plate("draws", n):
        return prior.sample_a(dim, lags, LIKE).numpy()


def draw_sigma(prior, dim, n=N):
    with pyro.plate("draws", n):
        return prior(dim, LIKE).numpy()


def assert_same_law(x, other):
    assert stats.kstest(x, other).pvalue > 1e-4


def assert_same_matrices(a, expected):
    """Marginals, and ratios of entries, in which shared scales show."""
    for statistic in (
        lambda x: x[:, 0, 0, 0],
        lambda x: x[:, -1, 1, 1],
        lambda x: x[:, 0, 0, 1],
        lambda x: x[:, -1, 1, 0],
        lambda x: x[:, 0, 0, 0] - x[:, 0, 1, 1],
        lambda x: np.abs(x[:, 0, 0, 1] / x[:, 0, 1, 0]),
        lambda x: np.abs(x[:, 0, 0, 1] / x[:, -1, 0, 1]),
        lambda x: np.abs(x[:, 0, 0, 1] / x[:, 0, 0, 0]),
    ):
        assert_same_law(statistic(a), statistic(expected))


def spread(pairs, dim):
    return np.where(np.eye(dim, dtype=bool), pairs[..., :1, None], pairs[..., 1:, None])


def test_exchangeable_has_the_moments_of_section_3_2():
    e, f2 = np.array([[0.5, -0.1], [0.0, 0.2]]), np.array([[0.3, 0.05], [0.1, 0.2]])
    g, h = np.array([6.0, 9.0]), 1.5
    a = draw_a(priors.Exchangeable(e=e, f2=f2, g=g, h=h), 3, 2, 100_000)
    variance = f2 + h / (g[:, None] - 1)
    for lag in range(2):
        x = a[:, lag]
        for kind, (one, two) in enumerate([(x[:, 0, 0], x[:, 2, 2]), (x[:, 0, 1], x[:, 2, 0])]):
            assert one.mean() == pytest.approx(e[lag, kind], abs=0.01)
            assert one.var() == pytest.approx(variance[lag, kind], rel=0.02)
            correlation = f2[lag, kind] / variance[lag, kind]
            assert np.corrcoef(one, two)[0, 1] == pytest.approx(correlation, abs=0.013)
    independent = np.corrcoef([a[:, 0, 0, 0], a[:, 0, 0, 1], a[:, 1, 0, 0]])
    np.testing.assert_allclose(independent, np.eye(3), atol=0.013)


@pytest.mark.parametrize(
    ("dim", "f2", "g", "h"),
    [(3, 0.455, 1.365, 0.071175), (10, 0.7, 2.1, 0.333), (20, 0.7, 2.1, 0.333)],
)
def test_exchangeable_defaults_are_the_papers(dim, f2, g, h):
    sites = pyro.poutine.trace(priors.Exchangeable().sample_a).get_trace(dim, 4, LIKE).nodes
    mu, omega = sites["mu"]["fn"].base_dist, sites["omega"]["fn"].base_dist
    np.testing.assert_allclose(mu.loc, 0)
    np.testing.assert_allclose(mu.variance, f2)
    np.testing.assert_allclose(omega.concentration, g)
    np.testing.assert_allclose(omega.rate, h)


@pytest.mark.parametrize("dim", range(1, 9))
def test_exchangeable_defaults_stay_under_the_multimodality_limit(dim):
    sites = pyro.poutine.trace(priors.Exchangeable().sample_a).get_trace(dim, 1, LIKE).nodes
    mu, omega = sites["mu"]["fn"].base_dist, sites["omega"]["fn"].base_dist
    variance = mu.variance + omega.rate / (omega.concentration - 1)
    assert (omega.concentration > 1).all()
    assert (variance.sqrt() < priors.unimodal_limit(dim)).all()
    np.testing.assert_allclose(mu.variance / variance, 0.7, atol=0.005)


def test_hierarchical_diagonal(rng):
    prior = priors.Diagonal(e=[0.8, 0.0], f2=0.2, g=[(3.0, 2.0)], h=[(0.5, 0.004)])
    mu = np.stack([rng.normal([0.8, 0.0], 0.2**0.5, (N, 2)), np.zeros((N, 2))], -1)
    omega = rng.gamma([3.0, 2.0], [1 / 0.5, 1 / 0.004], (N, 2, 2))
    assert_same_matrices(draw_a(prior, 3, 2), rng.normal(spread(mu, 3), spread(omega**-0.5, 3)))


def test_diagonal_with_a_given_normal():
    loc, cov = np.array([[2.0, 0.5], [0.0, -0.3]]), np.array([[0.2, 0.1], [0.1, 0.3]])
    a = draw_a(priors.Diagonal(loc=loc, cov=np.stack([cov, cov / 4])), 2, 2)
    diagonals = a.diagonal(0, 2, 3).reshape(N, 4)
    np.testing.assert_allclose(diagonals.mean(0), loc.ravel(), atol=0.016)
    expected = scipy.linalg.block_diag(cov, cov / 4)
    np.testing.assert_allclose(np.cov(diagonals.T), expected, atol=0.012)


def test_horseshoe(rng):
    prior = priors.Horseshoe(scale=[(0.5, 0.1), (0.2, 0.01)], slab_scale=0.7, slab_df=5)
    tau = np.abs(rng.standard_cauchy((N, 2, 2))) * [(0.5, 0.1), (0.2, 0.01)]
    free = (spread(tau, 3) * rng.standard_cauchy((N, 2, 3, 3))) ** 2
    slab = 5 * 0.7**2 / rng.chisquare(5, (N, 1, 1, 1))
    assert_same_matrices(draw_a(prior, 3, 2), rng.normal(0, np.sqrt(slab * free / (slab + free))))


def test_spike_and_slab(rng):
    prior = priors.SpikeSlab(spike=0.02, slab=[0.8, 0.3], alpha=2, beta=[(1, 6)])
    included = rng.random((N, 2, 3, 3)) < spread(rng.beta(2, [1, 6], (N, 2, 2)), 3)
    sd = np.where(included, np.array([0.8, 0.3])[:, None, None], 0.02)
    assert_same_matrices(draw_a(prior, 3, 2), rng.normal(0, sd))


def test_unknown_order(rng):
    tau = rng.gamma([2.5, 3, 3, 3], 1, (N, 4)).cumprod(1)
    precision = rng.gamma(3, 1 / 3, (N, 4, 2, 2)) * tau[..., None, None]
    assert_same_matrices(draw_a(priors.UnknownOrder(), 2, 4), rng.normal(0, precision**-0.5))


def test_adaptive(rng):
    log_level = rng.normal(np.log([0.25, 0.3 / 3**0.5]), 1, (N, 1, 2))
    lag = np.arange(1, 4)[:, None]
    scale = rng.lognormal(log_level - rng.normal(1.5, 0.5, (N, 1, 2)) * np.log(lag), 0.5)
    sech = stats.hypsecant.rvs(size=(N, 3, 3), random_state=rng)
    x = rng.normal(0, 1 / lag, (N, 3, 1)) + scale[..., :1] * sech
    room = np.cosh(x)[..., :, None] * np.cosh(x)[..., None, :]
    others = scale[..., 1:, None] * room * rng.standard_t(3, (N, 3, 3, 3))
    expected = np.where(np.eye(3, dtype=bool), np.sinh(x)[..., None], others)
    assert_same_matrices(draw_a(priors.Adaptive(scale=0.3, decay=1.5, df=3), 3, 3), expected)


def test_vague_explains_c_c_transposed_at_each_lag():
    traced = pyro.poutine.trace(priors.Vague())
    dyn = traced(3, 4, dtype=torch.float64)
    c, variance = traced.trace.nodes["c"]["value"].numpy(), dyn.sigma.numpy()
    for lag in reversed(range(4)):
        variance = variance + c[lag] @ c[lag].T
        pacf = np.linalg.solve(scipy.linalg.sqrtm(variance), c[lag])
        np.testing.assert_allclose(dyn.pacf[lag], pacf, atol=1e-10)
    np.testing.assert_allclose(dyn.gamma0, variance, rtol=1e-9)


def test_vague_adds_a_wishart_matrix_to_sigma():
    dyn = priors.prior_draws(priors.Vague(), 3, 2, draws=4000)
    assert_same_law((dyn.gamma0 - dyn.sigma)[:, 1, 1].numpy(), stats.chi2(6).cdf)


def test_inverse_wishart_with_an_exchangeable_scale():
    prior = priors.InverseWishartSigma(df=9, scale=2, correlation=0.4)
    expected = stats.invwishart(9, 2 * (0.6 * np.eye(3) + 0.4)).rvs(N, random_state=0)
    sigma = draw_sigma(prior, 3)
    assert_same_law(sigma[:, 0, 0], expected[:, 0, 0])
    assert_same_law(sigma[:, 2, 1], expected[:, 2, 1])


def test_hierarchical_sigma(rng):
    weight, scale = rng.lognormal(np.log(5), 1, N), rng.lognormal(np.log(0.5), 2, N)
    variance = (weight * scale + 1e-3) / rng.chisquare(weight + 2)
    assert_same_law(draw_sigma(priors.HierarchicalSigma(), 3)[:, 1, 1], variance)


def test_hierarchical_sigma_with_factors(rng):
    weight, scale = rng.lognormal(np.log(6), 1, N), rng.lognormal(np.log(0.5), 2, (N, 4))
    strengths = rng.lognormal(np.log([0.5, 0.25]), 1, (N, 1, 2))
    loadings = rng.normal(0, strengths * np.sqrt(scale)[..., None])
    sigma = draw_sigma(priors.HierarchicalSigma(factors=2), 4)
    for v in np.array([[0, 1.0, 0, 0], [1, 1, 1, 1]]):  # v' Sigma v is an inverse chi-square
        centre = scale @ v**2 + ((v @ loadings) ** 2).sum(-1)
        assert_same_law(v @ sigma @ v, (weight * centre + 1e-3 * v @ v) / rng.chisquare(weight + 2))


@pytest.mark.parametrize("concentration", [0.7, 3.0])
def test_lkj_marginals(concentration):
    sigma = draw_sigma(priors.LKJSigma(concentration=concentration, scale=2.0), 4)
    sd, shape = np.sqrt(sigma.diagonal(0, 1, 2)), concentration + 1
    assert_same_law(sd[:, 2], stats.halfnorm(scale=2).cdf)
    for i, j in ((1, 0), (3, 2)):
        correlation = sigma[:, i, j] / sd[:, i] / sd[:, j]
        assert_same_law(correlation, stats.beta(shape, shape, -1, 2).cdf)


def test_lkj_density_is_pyros_after_a_change_of_variables():
    site = pyro.poutine.trace(priors.LKJSigma(concentration=1.5)).get_trace(3, LIKE).nodes["sigma"]
    row, col = torch.tril_indices(3, 3)

    def split(lower):
        half = LIKE.new_zeros(3, 3).index_put((row, col), lower)
        sigma = half + half.tril(-1).T
        sd = sigma.diagonal().sqrt()
        return sd, torch.linalg.cholesky(sigma / sd / sd[:, None])

    def free(lower):
        sd, factor = split(lower)
        return torch.cat([sd, factor[[1, 2, 2], [0, 0, 1]]])

    lower = site["value"][row, col]
    sd, factor = split(lower)
    expected = torch.distributions.LKJCholesky(3, LIKE.new_tensor(1.5)).log_prob(factor)
    expected += stats.halfnorm.logpdf(sd).sum()
    expected += torch.autograd.functional.jacobian(free, lower).slogdet()[1]
    assert site["fn"].log_prob(site["value"]).item() == pytest.approx(expected.item(), abs=1e-9)


def test_log_normal_sigma_has_the_given_moments():
    prior = priors.LogNormalSigma(mean=(-1, 0.2), sd=(0.8, 0.3), correlation=(0.5, 0.2))
    values, vectors = np.linalg.eigh(draw_sigma(prior, 3))
    log = vectors * np.log(values)[:, None] @ vectors.mT
    entries = log[:, [0, 2, 1, 0], [0, 2, 0, 2]]
    np.testing.assert_allclose(entries.mean(0), [-1, -1, 0.2, 0.2], atol=0.023)
    np.testing.assert_allclose(entries.std(0), [0.8, 0.8, 0.3, 0.3], rtol=0.02)
    expected = scipy.linalg.block_diag([[1, 0.5], [0.5, 1]], [[1, 0.2], [0.2, 1]])
    np.testing.assert_allclose(np.corrcoef(entries.T), expected, atol=0.03)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_matrices_split_and_reassemble(dim):
    x = torch.randn(2, 3, dim, dim)
    assert torch.equal(off_diagonal(x).flatten(-2), x[..., ~torch.eye(dim, dtype=torch.bool)])
    assert torch.equal(assemble(x.diagonal(0, -2, -1), off_diagonal(x)), x)
