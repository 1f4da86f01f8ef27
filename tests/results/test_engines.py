"""Every result, from what each engine really gives."""

import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore:Series that look trending"
)
DATA = tsv.data.example_table().iloc[:66, :2] * [1e-4, 1e5]
EXOG = pd.DataFrame({"wave": np.sin(np.arange(66))}, DATA.index)
NUTS = {"warmup": 20, "max_tree_depth": 3, "cores": 1}
ENGINES = {
    "nuts": NUTS | {"exog": EXOG},
    "nuts-gaps": NUTS,
    "svi": {"method": "svi", "max_steps": 10},
    "mle-cholesky": {"method": "mle", "root": "cholesky", "exog": EXOG},
    "mle-varma-gaps": {"method": "mle", "ma_lags": 1, "starts": 1, "max_steps": 10},
    "mle-ma": {"method": "mle", "lags": 0, "ma_lags": 1, "starts": 1, "max_steps": 10},
    "mle-one": {"method": "mle", "mean": False, "standardize": False},
    "minnesota": {"prior": tsv.priors.Minnesota(), "exog": EXOG},
    "semi-conjugate": {"prior": tsv.priors.SemiConjugate(), "warmup": 10},
}


@pytest.mark.parametrize("name", ENGINES)
def test_results_agree_with_each_other(name, monkeypatch):
    # The inverse map is far dearer than reading the posterior's own ``a``.
    monkeypatch.setattr("torchstatvar.parts.predictive._process.from_var", None)
    data = DATA.iloc[:, :1] * 1e4 if name == "mle-one" else DATA.copy()
    if "gaps" in name:
        data.iloc[[0, 20, 59], 1] = np.nan
    options = {"lags": 2, "chains": 1, "draws": 12, "progress": False} | ENGINES[name]
    fit, later = tsv.fit(data[:60], **options), {"exog": options.get("exog")}
    draws = fit.posterior.isel(chain=0)

    miss = fit.forecast(1, **later).mean.iloc[0] - data.iloc[60]
    scores = fit.score(data[60:61], 1, **later)
    assert np.isfinite(scores["value"]).all()
    squares = scores.query("metric == 'msfe'")["value"].to_numpy()
    if draws.sizes["draw"] == 1:
        np.testing.assert_allclose(squares, miss**2, rtol=1e-6)
        total = fit.log_likelihood().sum().item()
        assert total == pytest.approx(fit.settings["info"]["log_likelihood"], rel=1e-9)
    else:
        assert (squares > miss**2).all()  # by the variance of the draws' means

    impact = fit.impulse_responses(0).values[:, 0]
    np.testing.assert_allclose(impact @ impact.swapaxes(1, 2), draws["sigma"], rtol=1e-8)
    if "gamma0" in draws:
        np.testing.assert_allclose(fit.autocovariances(0)[:, 0], draws["gamma0"], rtol=1e-6)
    total = fit.historical_decomposition().sum("shock")
    np.testing.assert_allclose(total, fit.impute(), rtol=1e-6, atol=1e-12)
    assert 0.5 < np.nanstd(fit.residuals(standardize=True)) < 2
    assert fit.prob_stationary() == (abs(fit.roots()) < 1).all("root").mean()
