import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from statsmodels.tsa.api import VAR, VARMAX

import torchstatvar as tsv
from tests.varma_cases import simulate_varma
from torchstatvar.inference.mle import fit_mle
from torchstatvar.parts import Model, Run, isolated

TABLE = tsv.data.example_table()


def errors_of(fit, name):
    return fit.summary(name)["sd"].to_numpy().reshape(fit.posterior[name].shape[2:])


def test_a_vars_are_those_of_statsmodels_in_any_units_and_after_a_reload(tmp_path):
    table = TABLE * [1e-5, 1, 1e6]
    tsv.fit(table, 2, method="mle", progress=False).save(tmp_path / "fit.nc")
    fit, units = tsv.load(tmp_path / "fit.nc"), np.array([1e-5, 1, 1e6])
    wanted = VAR(TABLE.to_numpy()).fit(2).stderr_endog_lagged.reshape(2, 3, 3).swapaxes(1, 2)
    ratio = errors_of(fit, "phi") / (wanted * units[:, None] / units)
    print(f"ratios to statsmodels: {ratio.min():.3f} to {ratio.max():.3f}")
    np.testing.assert_allclose(ratio, 1, atol=0.1)
    variances = fit.posterior["sigma"].values[0, 0].diagonal()
    asymptotic = variances * np.sqrt(2 / len(table))
    np.testing.assert_allclose(errors_of(fit, "sigma").diagonal(), asymptotic, rtol=0.02)
    row = fit.summary("mean").iloc[0]
    assert (row["q95"] - row["q5"]) / row["sd"] == pytest.approx(3.29, abs=0.01)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_a_varmas_are_those_of_its_observed_information():
    y = simulate_varma([[[0.7, 0.1], [0, 0.4]]], [[[0.4, 0], [0.2, 0.3]]], np.eye(2), 200, 0)
    plain = {"mean": False, "standardize": False, "progress": False}
    fit = tsv.fit(y, 1, ma_lags=1, method="mle", starts=1, **plain)
    phi, theta, sigma = (fit.posterior[x].values[0, 0] for x in ("phi", "theta", "sigma"))
    point = np.r_[phi.ravel(), theta.ravel(), np.linalg.cholesky(sigma)[np.tril_indices(2)]]
    wanted = VARMAX(y, order=(1, 1), trend="n").smooth(point, cov_type="approx").bse[:8]
    found = np.r_[errors_of(fit, "phi").ravel(), errors_of(fit, "theta").ravel()]
    np.testing.assert_allclose(found, wanted, rtol=0.01)


@pytest.mark.parametrize("options", [{"standard_errors": False}, {"max_steps": 1}])
@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
def test_there_are_none_if_unwanted_or_away_from_the_maximum(options):
    fit = tsv.fit(TABLE, 1, method="mle", progress=False, **options)
    assert fit.summary()["sd"].isna().all()


def test_what_the_likelihood_leaves_free_has_none():
    class Sum(Model):
        def sample_parameters(self):
            parts = pyro.sample("parts", dist.Normal(torch.zeros(2), 1).to_event(1))
            return pyro.deterministic("total", parts.sum())

        def log_likelihood(self, total):
            return dist.Normal(total, 2.0).log_prob(torch.arange(16.0)).sum()

    with isolated(0, torch.device("cpu")):
        result = fit_mle(Sum(), Run(1, 1, None, 0, False))
    assert np.isnan(result.one_error_away["parts"]).all()
    assert abs(result.one_error_away["total"] - 7.5) == pytest.approx([0.5], rel=1e-3)


@pytest.mark.parametrize("mean", [True, False])
def test_a_factor_model_with_an_exact_series_has_standard_errors(shared, mean):
    """One measurement error is zero at this maximum, which leaves the gradient few digits."""
    table = tsv.read_table(shared / "data" / "macro20.csv")
    fit = tsv.fit(table, 2, factors=2, method="mle", mean=mean, progress=False)
    assert not fit.warnings and (fit.posterior["signal_share"] > 0.9999).any()
    assert fit.summary("loadings")["sd"].notna().all()
