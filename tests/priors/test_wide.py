"""A table with few rows for its series, for which ``fit`` anchors the default prior."""

import numpy as np
import pyro
import pytest
import scipy.stats
import torch
import xarray
from statsmodels.tsa.ar_model import AutoReg

import torchstatvar as tsv
from tests.svi_cases import quiet, short_fit, simulated, trainer
from torchstatvar.inference import SeriesDataModule, VARModule, isolated
from torchstatvar.inference.svi import _format_1
from torchstatvar.maps import outline_of
from torchstatvar.models import Spec
from torchstatvar.models.var import GaussianVAR, _wide
from torchstatvar.priors import Adaptive, HierarchicalSigma

pytestmark = quiet
LEARNED = Adaptive(sigma=HierarchicalSigma(anchor=False))


@pytest.fixture
def wide(monkeypatch):
    """A table that counts as wide, and is quick to fit."""
    monkeypatch.setattr(_wide, "_MAX_NARROW_DIM", 3)
    monkeypatch.setattr("torchstatvar.inference.guides._start._SETTLING_STEPS", 3)
    return simulated(rows=11, dim=4)


def model_of(y, prior, lags=2):
    return GaussianVAR(torch.tensor(y), torch.zeros(len(y), 0), Spec(prior, lags, mean=False))


def sites_of(y, prior):
    with isolated(0, torch.device("cpu")):
        return pyro.poutine.trace(model_of(y, prior).sample_parameters).get_trace().nodes


@pytest.mark.parametrize(
    ("rows", "dim", "prior", "anchored"),
    [
        (194, 65, Adaptive(), True),
        (195, 65, Adaptive(), False),
        (30, 64, Adaptive(), False),
        (30, 65, LEARNED, False),
        (30, 65, tsv.priors.Horseshoe(sigma=HierarchicalSigma()), True),
        (30, 65, tsv.priors.Exchangeable(), False),
    ],
)
def test_which_tables_are_anchored(rows, dim, prior, anchored):
    model = model_of(simulated(rows, dim).to_numpy(), prior)
    assert (model.prior is not prior) == anchored and model.as_released().prior is prior


def test_sigma_is_anchored_at_what_each_series_own_lags_leave(wide):
    y, prior = wide.to_numpy(), tsv.priors.Horseshoe(sigma=HierarchicalSigma())
    squares = np.array([np.sum(AutoReg(x, 2, trend="n").fit().resid ** 2) for x in y.T])
    scale = (squares + 0.1 * np.mean(y**2, 0)) / (9 - 2 + 0.1)
    site = sites_of(y, prior)["sigma"]
    expected = scipy.stats.invwishart(4 + 1 + 8, 8 * np.diag(scale)).logpdf(site["value"])
    assert site["fn"].log_prob(site["value"]).item() == pytest.approx(expected)


def test_the_links_between_series_cannot_be_switched_off(wide):
    off = {"lag_scale": torch.tensor([[0.1, 1e-9]] * 2).double(), "mu": torch.zeros(2).double()}
    found = []
    for prior in (Adaptive(), LEARNED):
        with pyro.poutine.condition(data=off):
            found.append(sites_of(wide.to_numpy(), prior)["a"]["value"][0].triu(1).abs().max())
    assert found[0] > 0.01 and found[1] < 1e-6


@pytest.mark.parametrize("options", [{}, {"root": "cholesky"}, {"guide": "low_rank"}, "gaps"])
def test_a_wide_fit_has_every_variable_and_survives_saving(wide, options, tmp_path):
    if options == "gaps":
        wide.iloc[::2, 0], options = np.nan, {}  # this series has no complete window
    fit = short_fit(wide, prior=None, **options)
    assert set(fit.posterior) == set(short_fit(wide, prior=LEARNED, max_steps=1).posterior)
    assert (fit.posterior["sigma_weight"] == 8).all()
    assert fit.posterior["sigma_scale"].shape == (1, 6, 4)
    fit.save(tmp_path / "fit.nc")
    assert tsv.load(tmp_path / "fit.nc").posterior.equals(fit.posterior)


def test_nuts_samples_the_anchored_prior_too(wide):
    brief = {"chains": 1, "warmup": 3, "draws": 3, "max_tree_depth": 2, "progress": False}
    with tsv.use_compiled(False):  # as above 64 series
        fit = tsv.fit(wide, 1, **brief)
    assert (fit.posterior["sigma_weight"] == 8).all() and np.isfinite(fit.posterior["phi"]).all()


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_draws_that_are_made_singly_are_those_of_the_map(wide, root, monkeypatch):
    monkeypatch.setattr("torchstatvar.models.var._base.MAX_COMPILED_DIM", 3)
    monkeypatch.setattr("torchstatvar.inference.guides._draws._MAX_BLOCK", 1)
    fit = short_fit(wide, lags=3, prior=None, standardize=False, root=root)
    found = {name: torch.tensor(x.values) for name, x in fit.posterior.items()}
    dyn = tsv.to_var(found["a"], found["sigma"], root=root)
    for name in ("phi", "pacf", "gamma0"):
        torch.testing.assert_close(found[name], getattr(dyn, name))


def test_a_draw_at_the_edge_is_left_to_the_full_check():
    a, sigma = torch.eye(2).double()[None], torch.eye(2).double()
    assert outline_of(a, sigma, "symmetric") is not None
    assert all(outline_of(a * x, sigma, "symmetric") is None for x in (1e9, torch.nan))


def test_a_fit_that_began_in_format_1_goes_on_with_its_own_prior(wide, tmp_path):
    path = tmp_path / "fit.ckpt"
    short_fit(wide, prior=LEARNED, checkpoint=path)
    saved, y = torch.load(path), ((wide - wide.mean()) / wide.std()).to_numpy()
    model = GaussianVAR(torch.tensor(y), torch.zeros(11, 0), Spec(Adaptive(), 1)).as_released()
    digest = _format_1.fingerprint(model, _format_1.DEFAULT_OPTIONS | {"seed": 0})
    torch.save(saved | {"torchstatvar": {"format": 1, "fingerprint": digest}}, path)
    for steps in (4, 5):  # the second from the file that replaced it
        resumed = short_fit(wide, prior=None, checkpoint=path, max_steps=steps)
    xarray.testing.assert_allclose(
        resumed.posterior, short_fit(wide, prior=LEARNED, max_steps=5).posterior, rtol=1e-9
    )


def test_and_so_does_a_module(wide, tmp_path):
    path, data = tmp_path / "module.ckpt", SeriesDataModule(wide, steps_per_epoch=2)
    (first := trainer(max_steps=2)).fit(VARModule(1, prior=LEARNED), data)
    first.save_checkpoint(path, weights_only=False)
    saved = torch.load(path)
    state = saved["state_dict"]["_extra_state"]
    del state["model_probe"], state["as_released"]
    state["prior"] = "Adaptive(sigma=HierarchicalSigma(), scale=0.1, decay=1.0, df=4.0)"
    torch.save(saved, path)
    (second := trainer(max_steps=4)).fit(VARModule(1), data, ckpt_path=path)
    second.save_checkpoint(path, weights_only=False)
    trainer(max_steps=4).fit(unbroken := VARModule(1, prior=LEARNED), data)
    found = VARModule.load_from_checkpoint(path).to_fit(draws=3)
    xarray.testing.assert_allclose(found.posterior, unbroken.to_fit(draws=3).posterior, rtol=1e-9)


def test_anchor_is_a_switch():
    with pytest.raises(ValueError, match="anchor must be True or False"):
        HierarchicalSigma(anchor="no")
