"""Every kind of model trains on the device, and gives finite answers."""

import numpy as np
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.parts.test_devices import MODELS, arguments, with_gaps
from tests.priors.cases import every_prior
from tests.svi_cases import quiet, short_fit

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:NUTS on")]
METHODS = {"svi": {"max_steps": 10}, "nuts": {"chains": 1, "warmup": 5, "max_tree_depth": 3}}


@every_prior
def test_a_prior_draws(device, prior):
    assert prior(3, 2, dtype=torch.float64, device=device).phi.device.type == device


def test_a_variational_fit_is_saved_and_loaded(device, tmp_path):
    fit = short_fit(device=device, max_steps=30)
    assert next(fit.guide.parameters()).device.type == device
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(tsv.load(tmp_path / "fit.nc").posterior, fit.posterior)


def test_the_deep_model_trains_and_forecasts(device):
    model = tsv.models.DeepStateSpace(3, 2, observations="poisson", prior=tsv.priors.Exchangeable())
    y = torch.poisson(torch.full((30, 3), 4.0))
    y[3] = y[6, 0] = torch.nan
    assert model.to(device).fit(y, steps=3, window=8).isfinite().all()
    assert model.forecast(y, 2, samples=9).samples.notnull().all()


def test_the_deep_model_follows_persistent_series(device):
    model, y = tsv.models.DeepStateSpace(3, 1).to(device), torch.randn(200, 3).cumsum(0)
    assert model.fit(y, steps=3).isfinite().all() and model.levels.count
    np.testing.assert_allclose(model.forecast(y, 1).mean.iloc[0], y[-1], atol=1)


@pytest.mark.parametrize("kind", ["var", *MODELS])
@pytest.mark.parametrize("method", METHODS)
def test_a_fit(device, method, kind):
    dim, options = MODELS.get(kind, (2, {}))
    options = arguments(with_gaps(dim), options) | METHODS[method]
    fit = tsv.fit(**options, lags=1, method=method, draws=5, device=device, progress=False)
    assert np.isfinite(fit.posterior["phi"]).all()


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_svi_finds_what_it_does_on_the_cpu(device, root):
    options = {"root": root, "max_steps": 400, "draws": 400, "particles": 4}
    found = [short_fit(device=x, **options).posterior["phi"].mean("draw") for x in ("cpu", device)]
    np.testing.assert_allclose(*found, atol=0.05)
