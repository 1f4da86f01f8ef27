"""What the first release was asked, by ``write.py``, and what every later one is asked again.

Only public names appear here. The files in ``tests/fixtures/format_1`` answer to these cases, so
a case may be added and never changed.
"""

from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormal

import torchstatvar as tsv
from torchstatvar import priors
from torchstatvar.inference import Plateau, SeriesDataModule, VariationalModule, VARModule
from torchstatvar.models import DeepStateSpace

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_1"
ROWS, AHEAD = 40, 4
SAVED_AT, RESUMED_TO = 6, 12  # steps


def table(series=2, rows=slice(ROWS)):
    """Positive quarterly series, whose names are not in alphabetical order."""
    whole = pd.read_csv(FOLDER / "series.csv", index_col=0)
    return whole.set_axis(pd.PeriodIndex(whole.index, freq="Q")).iloc[rows, :series]


def regressors(rows=slice(ROWS)):
    return table(8, rows).iloc[:, -2:]


def with_gaps():
    data = table().copy()
    data.iloc[[0, 7, 20], 0] = data.iloc[[7, ROWS - 1], 1] = np.nan
    return data


def growth_rates():
    return tsv.read_table(FOLDER / "series.csv", columns=list(table()), log=True, diff=True)


def users_prior(dim, lags):
    width = pyro.sample("width", dist.HalfNormal(1.0))
    a = pyro.sample("a", dist.Normal(0.0, width).expand([lags, dim, dim]).to_event(3))
    sd = pyro.sample("sd", dist.LogNormal(0.0, 0.5).expand([dim]).to_event(1))
    return tsv.to_var(a, torch.diag(sd**2))


# Fits

NUTS = {"chains": 2, "draws": 4, "warmup": 20, "cores": 1, "max_tree_depth": 4}
SVI = {"method": "svi", "max_steps": SAVED_AT, "draws": 4}
FITS = {
    "nuts_adaptive": lambda: NUTS,
    "nuts_exchangeable": lambda: NUTS | {"prior": priors.Exchangeable()},
    "nuts_diagonal": lambda: NUTS | {"prior": priors.Diagonal(sigma=priors.LKJSigma())},
    "nuts_horseshoe": lambda: NUTS | {"prior": priors.Horseshoe(sigma=priors.LogNormalSigma())},
    "nuts_spike_slab": lambda: NUTS | {"prior": priors.SpikeSlab(sigma=priors.HierarchicalSigma())},
    "nuts_vague": lambda: NUTS | {"prior": priors.Vague(sigma=priors.InverseWishartSigma(df=7))},
    "nuts_unknown_order": lambda: NUTS | {"prior": priors.UnknownOrder()},
    "nuts_users_prior": lambda: NUTS | {"prior": users_prior, "mean": False, "standardize": False},
    "nuts_varma": lambda: NUTS | {"lags": 1, "ma_lags": 1, "prior": priors.Exchangeable()},
    "nuts_pure_ma": lambda: NUTS | {"lags": 0, "ma_lags": 2},
    "nuts_regressors": lambda: NUTS | {"exog": regressors()},
    "nuts_gaps": lambda: NUTS | {"data": with_gaps()},
    "svi_kronecker": lambda: SVI,
    "svi_coupled": lambda: SVI | {"data": table(8), "lags": 1, "draws": 2},
    "svi_low_rank": lambda: SVI | {"guide": "low_rank", "rank": 3, "prior": priors.Exchangeable()},
    "svi_mean_field": lambda: SVI | {"guide": "mean_field", "prior": users_prior},
    "svi_varma": lambda: SVI | {"lags": 1, "ma_lags": 1, "data": with_gaps(), "exog": regressors()},
    "mle": lambda: {"method": "mle", "data": table().to_numpy()},
    "mle_varma": lambda: {"method": "mle", "lags": 1, "ma_lags": 1},
    "closed_form": lambda: {"prior": priors.Minnesota(), "chains": 1, "draws": 4},
    "gibbs": lambda: {"prior": priors.SemiConjugate(), "chains": 2, "draws": 4, "warmup": 10},
    "growth_rates": lambda: {"method": "mle", "data": growth_rates()},
}
RESUMABLE = ("svi_kronecker", "svi_coupled", "svi_low_rank", "svi_mean_field", "svi_varma")


def fit(name, **changes):
    return tsv.fit(**{"data": table(), "lags": 2, "progress": False} | FITS[name]() | changes)


def fit_answers(fit):
    """All that a fit holds, and what it computes without noise."""
    future = None if fit.exog is None else regressors(slice(ROWS, ROWS + AHEAD))
    found = {
        "data": fit.data,
        "labels": repr([list(fit.data), list(map(str, fit.data.index))]),
        "complete": fit.complete,
        "warnings": list(fit.warnings),
        "settings": fit.settings,
        "forecast": fit.forecast(AHEAD, exog=future).mean,
        "forecast_times": list(map(str, fit.forecast(AHEAD, exog=future).index)),
        "log_likelihood": fit.log_likelihood(),
        "responses": fit.impulse_responses(3),
        "residuals": fit.residuals(),
        "summary": fit.summary("sigma")["mean"],
    }
    groups = {"posterior": fit.posterior, "sample_stats": fit.sample_stats} | fit.extras
    for group, draws in groups.items():
        found[group] = {name: {"dims": list(x.dims), "values": x} for name, x in draws.items()}
    if fit.exog is not None:
        found["exog"] = fit.exog
    if fit.data.attrs:
        found["levels"] = fit.forecast(AHEAD, levels=True, samples=5).history
    if "UnknownOrder" in str(fit.settings["prior"]):
        found["order"] = fit.order()
    if fit.guide is not None:
        found["guide"] = guide_answers(fit.guide)
    return found


def guide_answers(guide):
    return guide.sample(generator=torch.Generator().manual_seed(0))


# Layers and deep models, each as a function that builds it afresh

VARIANCE = torch.tensor([[2.0, 0.5], [0.5, 1.0]])
LAYERS = {
    "var": lambda: tsv.nn.StationaryVAR(2, 2),
    "var_fixed": lambda: tsv.nn.StationaryVAR(2, 1, gamma0=VARIANCE, learn_variance=False),
    "var_batch": lambda: tsv.nn.StationaryVAR(2, sigma=VARIANCE, root="cholesky", batch_shape=[3]),
    "varma": lambda: tsv.nn.StationaryVARMA(2, 1, 1),
    "pure_ma": lambda: tsv.nn.StationaryVARMA(2, 0, 2),
}
DEEP = {
    "plain": {},
    "prior": {"prior": priors.Exchangeable(), "observations": "student_t", "unit_variance": False},
    "covariates": {"covariate_dim": 2, "lags": 2},
    "context": {"context_dim": 1, "embedding_dim": 1, "observations": "negative_binomial"},
}


def layer_answers(layer):
    y = torch.tensor(table().to_numpy() / 100, dtype=torch.float32)
    return {"phi": layer().phi, "log_prob": layer.log_prob(y), "next": layer.transition(y).mean}


def deep(name):
    return DeepStateSpace(3, 2, hidden=(4,), **DEEP[name])


def deep_inputs(name, rows=ROWS):
    if name == "context":
        counts = table(3).round()
        return {"data": [counts[:25], counts[25:]], "context": [np.array([0.5]), np.array([2.0])]}
    return {
        "data": table(3),
        "covariates": regressors(slice(rows)) if name == "covariates" else None,
    }


def deep_answers(model, name):
    inputs = deep_inputs(name)
    forecast = model.forecast(steps=AHEAD, samples=20, **deep_inputs(name, ROWS + AHEAD))
    return {
        "elbo": model.elbo(samples=5, **inputs),
        "phi": model.dynamics(**inputs).phi,
        "forecast": (forecast[0] if name == "context" else forecast).mean,
    }


# Lightning modules


def level_model(y):
    level = pyro.sample("level", dist.Normal(0.0, 100.0))
    sd = pyro.param("sd", torch.tensor(20.0), dist.constraints.positive)
    pyro.sample("y", dist.Normal(level, sd).expand(y.shape).to_event(), obs=y)


def panel():
    return [table(rows=slice(25)), table(rows=slice(25, ROWS))]


# The class, what it is given when loaded, what else it was given when built, and its data.
MODULES = {
    "panel": lambda: (
        VARModule,
        {"prior": priors.Exchangeable()},
        {"lags": 2, "seed": 3},
        SeriesDataModule(panel(), window=10, overlap=2, batch_size=2, steps_per_epoch=3),
    ),
    "one_table": lambda: (VARModule, {}, {"lags": 1}, SeriesDataModule(table(), steps_per_epoch=3)),
    "deep": lambda: (
        VariationalModule,
        {"model": deep("covariates")},
        {},
        SeriesDataModule(table(3), regressors(), window=10, batch_size=2, steps_per_epoch=3),
    ),
    "autoguide": lambda: (
        VariationalModule,
        {"model": level_model, "guide": AutoNormal(level_model)},
        {},
        SeriesDataModule(table(), window=10, batch_size=2, steps_per_epoch=3),
    ),
}


def train(name, steps, resume=None):
    """The trainer, the module and the data after ``steps`` in all."""
    kind, given, options, data = MODULES[name]()
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=steps, callbacks=[Plateau()], **dict.fromkeys(off, False)
    )
    module = kind(**given, **options)
    trainer.fit(module, data, ckpt_path=resume, weights_only=True)
    return trainer, module, data


def module_answers(module, data):
    found = {"steps": module.steps, "loss": module.loss(data.batch(0))}
    if isinstance(module, VARModule):
        last = module.to_fit(draws=3, member=len(data.tables) - 1)
        found |= {"phi": last.posterior["phi"], "forecast": last.forecast(AHEAD).mean}
    return found


# Objects that were saved whole, each with the question that is put to it


def prior_answers(prior):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return {"phi": prior(2, 2).phi}


def distribution_answers(law):
    return law.log_prob(torch.tensor(table().to_numpy() / 100, dtype=torch.float32))


WHOLE = {
    "layer": layer_answers,
    "varma_layer": layer_answers,
    "deep_prior": lambda model: deep_answers(model, "prior"),
    "deep_context": lambda model: deep_answers(model, "context"),
    "decoder": lambda decoder: decoder(torch.linspace(-1, 1, 8).view(1, 4, 2)),
    "fit": fit_answers,
    "guides": lambda guides: [guide_answers(guide) for guide in guides],
    "forecast": lambda forecast: {
        "samples": forecast.samples,
        "quantile": forecast.quantile(0.9),
        "mean": forecast.mean,
        "history": forecast.history,
        "times": list(map(str, forecast.index)),
    },
    "priors": lambda each: [prior_answers(prior) for prior in each],
    "dynamics": lambda dyn: dyn._asdict() | {"gamma0": dyn.gamma0},
    "varma_dynamics": lambda dyn: dyn._asdict() | {"gamma0": dyn.gamma0},
    "distributions": lambda laws: [distribution_answers(law) for law in laws],
}


def plain(x):
    """``x`` as JSON holds it."""
    if isinstance(x, dict):
        return {str(key): plain(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [plain(value) for value in x]
    if isinstance(x, torch.Tensor):
        return x.tolist()
    return np.asarray(x).tolist()
