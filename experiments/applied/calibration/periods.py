"""Two series with a cycle of four rows, a VAR and measurement error, from the manual's equations.

The default priors scale with each series' sd, and centre the season on least squares. Here that
sd is taken to be one, and the centre zero.
"""

import numpy as np
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from torchstatvar.parts import SeriesModel, Spec

from .common import ROWS, Quantities, fit_model, moderate

DIM, PERIOD, PRIOR = 2, 4, tsv.priors.Adaptive()
DRIFT, LEVEL_HALF_LIFE = 0.3, 10 * ROWS
TIME = np.arange(ROWS)
ANGLE = 2 * np.pi * TIME / PERIOD
SEASON = np.stack([np.ones(ROWS), np.cos(ANGLE), np.cos(2 * ANGLE), np.sin(ANGLE)], 1)


def law_of_cells(x: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of all cells, row after row."""
    own = np.array([np.linalg.matrix_power(x["phi"][0], lag) @ x["gamma0"] for lag in TIME])
    blocks = np.concatenate([own, own[:0:-1].transpose(0, 2, 1)])[TIME[:, None] - TIME]
    var = blocks.transpose(0, 2, 1, 3).reshape(ROWS * DIM, -1)
    for half_life, sd, wave in zip(x["half_life"], x["mode_sd"], SEASON.T, strict=False):
        var += np.kron(linalg.toeplitz(0.5 ** (TIME / half_life) * wave), np.diag(sd**2))
    return (SEASON @ x["coef"]).ravel(), var + np.diag(np.tile(x["measurement_sd"] ** 2, ROWS))


def run(rng: np.random.Generator) -> tuple[Quantities, Quantities]:
    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn = PRIOR(DIM, 1)
        cycle = PERIOD * (LEVEL_HALF_LIFE / PERIOD) ** rng.beta(2, 2)
        half_life = np.array([LEVEL_HALF_LIFE, cycle])
        new_share = 1 - 0.25 ** (ROWS / half_life[:, None])
        truth = {name: getattr(dyn, name).numpy() for name in ("phi", "gamma0")} | {
            "coef": rng.normal(size=(SEASON.shape[1], DIM)),
            "half_life": half_life,
            "mode_sd": DRIFT * np.abs(rng.normal(size=(2, DIM))) / np.sqrt(new_share),
            "measurement_sd": np.abs(rng.normal(size=DIM)),
        }
        return truth, rng.multivariate_normal(*law_of_cells(truth)).reshape(ROWS, DIM)

    def quantities(x: Quantities) -> Quantities:
        (mean, var), seen = law_of_cells(x), ~np.isnan(y.ravel())
        law = stats.multivariate_normal(mean[seen], var[np.ix_(seen, seen)])
        changed = {"half_life": x["half_life"][1], "gamma0": x["gamma0"][0]}
        return x | changed | {"likelihood": law.logpdf(y.ravel()[seen])}

    truth, y = moderate(simulate)
    spec = Spec(PRIOR, 1, measurement_error=True, periods=(PERIOD,))
    model = SeriesModel(torch.tensor(y), torch.empty(ROWS, 0), spec)
    _, _, modes, errors = model.parts
    errors.scale, modes.scale = torch.ones(DIM), torch.full((2, DIM), DRIFT)
    model.coef_loc, model.coef_scale = 0 * model.coef_loc, torch.ones_like(model.coef_scale)
    found = fit_model(model, rng)
    each = [quantities({x: found[x][i] for x in truth}) for i in range(len(found["phi"]))]
    return quantities(truth), {name: [x[name] for x in each] for name in each[0]}
