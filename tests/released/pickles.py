"""Objects that the releases pickled, and the questions that they must go on answering alike.

``python -m tests.released.pickles 1`` wrote ``tests/fixtures/format_1/pickles`` with commit e4c4c56
on the path, and ``... 2`` wrote ``format_2/pickles`` with 3c8dacc. It adds the files that are
missing, and never replaces one. So a case may be added, and never changed.
"""

import importlib
import json
import lzma
import pickle
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchstatvar as tsv
from tests.released import cases
from tests.released.cases import AHEAD, ROWS, regressors, table, with_gaps
from torchstatvar import priors

FIXTURES = Path(__file__).parents[1] / "fixtures"
SVI = {"method": "svi", "max_steps": 6, "draws": 3}


def members(data):
    return {"ann": data[:22], ("bo", 2): data[22:]}


# The arguments of fits whose draws are made on demand, of which only the first had been made.
LAZY_IN_BOTH = {
    "var": lambda: {},
    "var_gaps": lambda: {"data": with_gaps(), "exog": regressors(), "guide": "low_rank", "rank": 2},
    "varma": lambda: {"ma_lags": 1, "prior": priors.Exchangeable(), "mean": False},
    "users_prior": lambda: {"prior": cases.users_prior, "guide": "mean_field"},
}
LAZY = LAZY_IN_BOTH | {
    "cholesky": lambda: {"root": "cholesky", "prior": priors.Horseshoe()},
    "anchored": lambda: {"data": table(4, slice(11))},  # which counted as wide when it was written
    "student_t": lambda: {"noise": "student_t"},
    "student_t_gaps": lambda: {"noise": "student_t", "data": with_gaps()},
    "volatility": lambda: {"noise": "stochastic_volatility", "data": table(2, slice(16))},
    "factors": lambda: {"factors": 1, "data": table(3)},
    "measurement_error": lambda: {"measurement_error": True},
    "modes": lambda: {"lags": 0, "periods": 4},
    "seasonal_var": lambda: {"periods": 4},
    "panel": lambda: {"data": members(table())},
    "panel_gaps": lambda: {"data": members(with_gaps()), "exog": members(regressors())},
}
HELD = {
    "nuts": lambda: cases.NUTS,
    "mle": lambda: {"method": "mle", "data": cases.growth_rates()},
    "comparator": lambda: {"prior": priors.Minnesota(), "chains": 1, "draws": 3},
    "panel": lambda: SVI | {"data": members(table())},
}


def fit(options):
    return tsv.fit(**{"data": table(), "lags": 1, "progress": False} | options)


def result_answers(saved):
    """Every draw of a fit or a panel, and what the fit or one member computes from them."""
    fit = saved if isinstance(saved, tsv.Fit) else saved.member(("bo", 2))
    future = None if fit.exog is None else regressors(slice(ROWS, ROWS + AHEAD))
    found = {
        "posterior": dict(saved.posterior.items()),
        "labels": [list(fit.data), list(map(str, fit.data.index))],
        "warnings": saved.warnings,
        "forecast": fit.forecast(AHEAD, exog=future, samples=3).mean,
        "log_likelihood": fit.log_likelihood().sum("time"),
        "sds": saved.summary()["sd"],
    }
    return found | ({} if saved.guide is None else {"guide": cases.guide_answers(saved.guide)})


def scrambled(module):
    for x in module.parameters():
        torch.nn.init.normal_(x, std=0.4)
    return module


def signal():
    return torch.tensor(table().to_numpy() / 100, dtype=torch.float32)


def used_sequence_layer():
    layer = scrambled(tsv.nn.StateSpaceLayer(2, 4, 2))
    with torch.no_grad():
        layer(signal())
    return layer


def every_prior():
    sigmas = [priors.InverseWishartSigma(), priors.LKJSigma(), priors.LogNormalSigma()]
    kinds = ["Adaptive", "Exchangeable", "Diagonal", "Horseshoe", "SpikeSlab", "Vague"]
    plain = [getattr(priors, kind)() for kind in [*kinds, "UnknownOrder"]]
    return plain + [priors.Exchangeable(sigma=sigma) for sigma in sigmas]


def dynamics():
    var, varma = (scrambled(cases.LAYERS[name]())() for name in ("var", "varma"))
    return [var.detach(), type(varma)(*(x.detach() for x in varma))]


def distributions():
    var, varma = dynamics()
    return [
        tsv.distributions.VAR(var, ROWS, torch.ones(2)),
        tsv.distributions.VARMA(varma, ROWS),
        tsv.distributions.LatentVAR(var, torch.eye(2), cases.VARIANCE, ROWS),
    ]


def deep(**options):
    model = tsv.models.DeepStateSpace(2, 2, hidden=(3,), covariate_dim=2, **options)
    model.fit(table(), regressors(), steps=5)
    return model


def deep_answers(model):
    return {"elbo": model.elbo(table(), regressors(), samples=5), "phi": model.dynamics().phi}


def var_module():
    module = cases.train("one_table", cases.SAVED_AT)[1]
    module.trainer = None
    return module


def var_module_answers(module):
    data = cases.MODULES["one_table"]()[-1]
    return {"loss": module.loss(data.batch(0)), "phi": module.to_fit(draws=3).posterior["phi"]}


# Other objects of the second release: how each was made, and the question that is put to it.
OBJECTS = {
    "forecast": (lambda: fit(HELD["mle"]()).forecast(AHEAD, samples=5), cases.WHOLE["forecast"]),
    "factor_paths": (
        lambda: fit({"method": "mle", "factors": 1, "data": table(3)}).factors(draws=2),
        lambda factors: factors._asdict(),
    ),
    "signs": (lambda: tsv.Signs({"up": {"wages": 1}}, 2), vars),
    "priors": (every_prior, cases.WHOLE["priors"]),
    "comparators": (
        lambda: [priors.Minnesota(own=0.1), priors.SemiConjugate()],
        lambda each: [repr(prior) for prior in each],
    ),
    "var_layers": (
        lambda: [scrambled(make()) for make in cases.LAYERS.values()],
        lambda layers: [cases.layer_answers(layer) for layer in layers],
    ),
    "modes_layer": (
        lambda: scrambled(tsv.nn.StationaryModes([3.0], [4.0])),
        lambda layer: layer()._asdict(),
    ),
    "sequence_layer": (used_sequence_layer, lambda layer: layer(signal())),
    "dynamics": (dynamics, lambda each: [cases.WHOLE["dynamics"](x) for x in each]),
    "distributions": (distributions, cases.WHOLE["distributions"]),
    "inverse_wishart": (
        lambda: tsv.distributions.InverseWishart(torch.tensor(5.0), cases.VARIANCE),
        lambda law: law.log_prob(torch.eye(2)),
    ),
    "state_space": (
        lambda: tsv.process.StateSpace.of(dynamics()[0]),
        lambda model: tsv.process.kalman_log_likelihood(model, signal()),
    ),
    "deep": (deep, deep_answers),
    "deep_seasonal": (
        lambda: deep(periods=4, drive=True, prior=priors.Exchangeable()),
        deep_answers,
    ),
    "var_module": (var_module, var_module_answers),
}


def question(name):
    """What is asked of the object in the file of this name."""
    return OBJECTS[name][1] if name in OBJECTS else result_answers


def lazy_fit(name, version):
    """With no room for draws, and zeros in the memory that would hold them."""
    home = "torchstatvar.results._lazy" if version == 1 else "torchstatvar._limits"
    with mock.patch(f"{home}.MAX_HELD_BYTES", 1), mock.patch.object(np, "empty", np.zeros):
        if name != "anchored":
            return fit(SVI | LAZY[name]())
        wide = importlib.import_module("torchstatvar.models.var._wide")
        with mock.patch.object(wide, "_MAX_NARROW_DIM", 3):
            return fit(SVI | LAZY[name]())


def write(version):
    lazy = LAZY_IN_BOTH if version == 1 else LAZY
    makers = {f"lazy_{name}": lambda name=name: lazy_fit(name, version) for name in lazy}
    if version == 2:
        makers |= {f"held_{name}": lambda x=x: fit(x()) for name, x in HELD.items()}
        makers |= {name: make for name, (make, _) in OBJECTS.items()}
    (folder := FIXTURES / f"format_{version}" / "pickles").mkdir(exist_ok=True)
    for name, make in makers.items():
        if not (record := folder / f"{name}.json").exists():
            torch.manual_seed(0)
            content = pickle.dumps(make())
            answers = cases.plain(question(name)(pickle.loads(content)))
            (folder / f"{name}.pkl.xz").write_bytes(lzma.compress(content))
            record.write_text(json.dumps(answers, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(int(sys.argv[1]))
