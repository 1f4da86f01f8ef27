"""Every kind of model trains on the device, and gives finite answers."""

import numpy as np
import pyro
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.parts.test_devices import MODELS, arguments, with_gaps
from tests.priors.cases import every_prior
from tests.svi_cases import quiet, short_fit, simulated, trainer
from torchstatvar.inference import SeriesDataModule, VARModule

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:NUTS on")]
BRIEFLY = {"chains": 1, "warmup": 3, "draws": 4, "max_tree_depth": 2, "progress": False}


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
def test_nuts(device, kind):
    dim, options = MODELS.get(kind, (2, {}))
    fit = tsv.fit(**arguments(with_gaps(dim), options), lags=1, device=device, **BRIEFLY)
    assert np.isfinite(fit.posterior["phi"]).all()


def test_nutpie_calls_the_device_from_its_own_thread(device):
    pytest.importorskip("nutpie")
    fit = tsv.fit(simulated(), 1, sampler="nutpie", device=device, **BRIEFLY)
    assert np.isfinite(fit.posterior["phi"]).all()


def test_a_function_as_the_prior_need_name_no_device(device):
    def prior(dim, lags):
        a = pyro.sample("a", pyro.distributions.Normal(torch.zeros(lags, dim, dim), 1).to_event(3))
        return tsv.to_var(a, torch.eye(dim))

    assert np.isfinite(short_fit(prior=prior, device=device).posterior["phi"]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mle", "ma_lags": 1, "starts": 1, "max_steps": 3},
        {"method": "mle", "factors": 1, "starts": 1, "max_steps": 3},
        {"method": "mle", "periods": 4, "lags": 0, "starts": 1, "max_steps": 3},
        {"prior": tsv.priors.Minnesota(), **BRIEFLY},
        {"prior": tsv.priors.SemiConjugate(), **BRIEFLY},
    ],
    ids=["varma", "factors", "periods", "Minnesota", "SemiConjugate"],
)
def test_the_other_engines(device, options):
    options = {k: v for k, v in options.items() if k != "max_tree_depth"}
    fit = tsv.fit(simulated(30, 3), **{"lags": 1, "progress": False} | options, device=device)
    assert np.isfinite(fit.forecast(2).mean).all(axis=None)


def test_a_var_module_gives_its_loss_and_a_fit(device):
    module, data = VARModule(1), SeriesDataModule(simulated())
    trainer(accelerator=device, devices=1, max_steps=2).fit(module, data)
    assert module.loss(data.batch(0)).isfinite()
    assert np.isfinite(module.to(device).to_fit(draws=3).posterior["phi"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_svi_finds_what_it_does_on_the_cpu(device, root):
    options = {"root": root, "max_steps": 400, "draws": 400, "particles": 4}
    found = [short_fit(device=x, **options).posterior["phi"].mean("draw") for x in ("cpu", device)]
    np.testing.assert_allclose(*found, atol=0.05)
