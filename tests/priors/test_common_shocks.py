"""The default prior, on series that share a shock and differ in persistence."""

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from experiments.adaptive import coverage
from tests.svi_cases import quiet, short_fit, simulated
from torchstatvar.priors import LOADINGS, Adaptive, HierarchicalSigma
from torchstatvar.priors._factor_fit import log_evidence

pytestmark = [quiet, pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")]


def with_a_common_shock(series, rows=200):
    """A VAR(1) whose noise correlations are 0.5 to 0.8; its own lags; and its errors."""
    rng = np.random.default_rng(1)
    loadings = np.sqrt(rng.uniform(0.5, 0.8, series))
    sigma = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    own = rng.uniform(0.2, 0.7, series)
    y = rng.multivariate_normal(np.zeros(series), sigma, rows + 100)
    errors = y[-rows:].copy()
    for t in range(1, len(y)):
        y[t] += own * y[t - 1]
    return y[-rows:], own, errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "options"),
    [
        (20, {"chains": 1, "cores": 1}),
        (20, {"method": "svi"}),
        (70, {"method": "svi"}),
        (70, {"method": "svi", "root": "cholesky"}),
    ],
)
def test_the_noise_keeps_its_correlations(series, options):
    y, own, errors = with_a_common_shock(series)
    fit = tsv.fit(y, lags=1, draws=200, progress=False, **options)
    draws = fit.posterior["sigma"].values[0]
    sigma, off = draws.mean(0), ~np.eye(series, dtype=bool)
    correlation = (sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())))[off].mean()
    assert correlation == pytest.approx(np.corrcoef(errors.T)[off].mean(), abs=0.02)
    total = fit.forecast(1, samples=4000).samples.values[:, 0].sum(-1)
    low, high = stats.norm.cdf(np.quantile(total, [0.05, 0.95]), own @ y[-1], errors.sum(1).std())
    assert 0.87 < high - low < 0.93
    # The variance of the sum is known as well as that of any one series: to sqrt(2 / rows).
    assert stats.variation(draws.sum((1, 2))) == pytest.approx(0.1, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "series", "tables"),
    [("nuts", 5, {1: 9, 4: 9}), ("nuts", 20, {1: 3, 4: 3}), ("svi", 120, {1: 6, 4: 2})],
    ids=["5", "20", "120"],
)
def test_intervals_and_forecasts_cover(method, series, tables):
    """Under a shock, one table covers nearly all of Sigma or little of it, so many are needed."""
    runs = [
        coverage.run(method, series, lags, shocks, seed)
        for lags, count in tables.items()
        for shocks in (0, 1, 3)
        for seed in range(100, 100 + count)
    ]
    mean = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
    assert min(mean["phi"], mean["sigma"]) > 0.85
    assert all(0.87 < mean[name] < 0.93 for name in ("single", "sum", "difference"))


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_without_links_phi_is_diagonal_whatever_sigma_is(root):
    sites = {"off_diagonal_raw": torch.zeros(3, 5, 4).double()}
    sites |= {"sigma": 0.3 * torch.eye(5).double() + 0.7, "mu": torch.tensor([1, -0.3, 0]).double()}
    phi = pyro.condition(Adaptive(), sites)(5, 3, dtype=torch.float64, root=root).phi
    own = phi.diagonal(0, 1, 2)
    assert own.std(-1).min() > 1e-3
    torch.testing.assert_close(phi, own.diag_embed())


def test_the_order_of_the_series_does_not_matter():
    trace = pyro.poutine.trace(Adaptive()).get_trace(5, 2, dtype=torch.float64)
    sites, order = {k: x["value"] for k, x in trace.iter_stochastic_nodes()}, torch.randperm(5)
    links = tsv.priors.assemble(torch.zeros(2, 5), sites["off_diagonal_raw"])[:, order][..., order]
    sites |= {
        "off_diagonal_raw": links[:, ~torch.eye(5, dtype=torch.bool)].view(2, 5, 4),
        "diagonal_raw": sites["diagonal_raw"][:, order],
        "sigma": sites["sigma"][order][:, order],
        **{name: sites[name][order] for name in ("sigma_scale", LOADINGS)},
    }
    other = pyro.poutine.trace(pyro.condition(Adaptive(), sites)).get_trace(
        5, 2, dtype=torch.float64
    )
    torch.testing.assert_close(other.log_prob_sum(), trace.log_prob_sum())
    first, second = (x.nodes["_RETURN"]["value"].phi for x in (trace, other))
    torch.testing.assert_close(second, first[:, order][..., order])


def test_a_subclass_with_its_own_matrices_is_left_to_them():
    class Fixed(Adaptive):
        def sample_a(self, dim, lags, like):
            return like.new_full((lags, dim, dim), 0.1)

    torch.testing.assert_close(Fixed()(2, 1).pacf, tsv.maps.to_pacf(torch.full((1, 2, 2), 0.1)))


def test_the_evidence_for_the_weight_is_that_of_a_run_of_student_predictions():
    errors, centre = np.random.default_rng(0).normal(size=(6, 3)), 0.5 + np.diag([1.0, 2, 3])

    def by_rows(weight):
        total, scale = 0.0, weight * centre
        for df, row in enumerate(errors):
            total += stats.multivariate_t(
                shape=scale / (weight + 2 + df), df=weight + 2 + df
            ).logpdf(row)
            scale = scale + np.outer(row, row)
        return total

    weights = [0.5, 4.0, 90.0]
    found = log_evidence(*map(torch.tensor, (np.array(weights), centre, errors.T @ errors)), 6)
    np.testing.assert_allclose(found.diff(), np.diff([by_rows(x) for x in weights]))


@pytest.mark.parametrize("factors", [-1, 1.5, True])
def test_the_factors_are_a_count(factors):
    with pytest.raises((ValueError, TypeError), match="factors"):
        HierarchicalSigma(factors=factors)


@pytest.mark.parametrize("options", [{}, {"root": "cholesky"}, {"guide": "low_rank"}, "gaps"])
def test_a_wide_fit_survives_saving_with_its_guide(options, tmp_path):
    wide = simulated(rows=11, dim=9)
    if options == "gaps":
        wide.iloc[::2, 0], options = np.nan, {}
    fit = short_fit(wide, prior=None, **options)
    fit.save(tmp_path / "fit.nc")
    again = tsv.load(tmp_path / "fit.nc")
    assert again.posterior.equals(fit.posterior) and np.isfinite(fit.posterior["phi"]).all()
    draws = [x.guide.sample(generator=torch.Generator().manual_seed(0)) for x in (fit, again)]
    torch.testing.assert_close(*draws)


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_draws_that_are_made_singly_are_those_of_the_map(root, monkeypatch):
    monkeypatch.setattr("torchstatvar.parts._series.MAX_COMPILED_DIM", 3)
    monkeypatch.setattr("torchstatvar.inference.guides._draws._MAX_BLOCK", 1)
    fit = short_fit(simulated(rows=11, dim=4), lags=3, prior=None, standardize=False, root=root)
    found = {name: torch.tensor(x.values) for name, x in fit.posterior.items()}
    dyn = tsv.to_var(found["a"], found["sigma"], root=root)
    for name in ("phi", "pacf", "gamma0"):
        torch.testing.assert_close(found[name], getattr(dyn, name))
