"""Three members of two series, from the manual's equations.

The default priors of the means look at the data. Here a series' level and sd are zero and one.
"""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.parts import SeriesModel, Spec

from .common import ROWS, Quantities, fit_model, moderate

DIM, LENGTHS, PRIOR = 2, (ROWS - 18, 12, 6), tsv.priors.Adaptive()
SPREADS = ("spread", "coef_spread", "noise_spread", "correlation_spread")


def member(x: Quantities, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A, the mean and Sigma, about those of the population ``x``."""
    sd = np.sqrt(x["sigma"].diagonal())
    root = linalg.sqrtm(x["sigma"] / np.outer(sd, sd))
    z = (root - np.linalg.inv(root)) / 2 + rng.normal(0, x["correlation_spread"]) * (
        1 - np.eye(DIM)
    )
    root = z + linalg.sqrtm(np.eye(DIM) + z @ z)
    sd = sd * rng.lognormal(0, x["noise_spread"]) / np.sqrt((root @ root).diagonal())
    sigma = root @ root * np.outer(sd, sd)
    return rng.normal(x["a"], x["spread"]), rng.normal(x["coef"], x["coef_spread"]), sigma


def run(rng: np.random.Generator) -> tuple[Quantities, Quantities]:
    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn, levels = PRIOR(DIM, 1), abs(rng.normal(0, [0.3, 0.3 / DIM**0.5]))
        truth = {
            "a": tsv.maps.from_pacf(dyn.pacf).numpy(),
            "sigma": dyn.sigma.numpy(),
            "coef": rng.normal(size=(1, DIM)),
            "spread": rng.lognormal(np.log(np.where(np.eye(DIM), *levels)), 0.3)[None],
            "coef_spread": rng.lognormal(np.log(0.5), 1.5, (1, DIM)),
            "noise_spread": rng.lognormal(np.log(0.3), 1, DIM),
            "correlation_spread": rng.lognormal(np.log(0.05), 1),
        }
        members = zip(*(member(truth, rng) for _ in LENGTHS), strict=True)
        a, coef, sigma = (torch.tensor(np.array(x)) for x in members)
        y = tsv.distributions.VAR(tsv.to_var(a, sigma), max(LENGTHS), coef).sample()
        truth |= {"member_a": a, "member_coef": coef, "member_sigma": sigma}
        return truth, np.vstack([rows[:n] for rows, n in zip(y, LENGTHS, strict=True)])

    def likelihood(a: Tensor, coef: Tensor, sigma: Tensor) -> Tensor:
        laws = (
            tsv.distributions.VAR(
                tsv.to_var(a[..., i, :, :, :], sigma[..., i, :, :]), n, coef[..., i, :, :]
            )
            for i, n in enumerate(LENGTHS)
        )
        return torch.stack(
            [law.log_prob(rows) for law, rows in zip(laws, model.members.ys, strict=True)]
        ).sum(0)

    def quantities(x: Quantities) -> Quantities:
        a, coef, sigma = (torch.as_tensor(x[f"member_{k}"]) for k in ("a", "coef", "sigma"))
        return {name: x[name] for name in ("a", "coef", *SPREADS)} | {
            "member_a": a[..., 0, 0, :, :],
            "member_sigma": sigma[..., 0, 0, :],
            "likelihood": likelihood(a, coef, sigma),
        }

    truth, y = moderate(simulate)
    model = SeriesModel(torch.tensor(y), torch.empty(ROWS, 0), Spec(PRIOR, 1, members=LENGTHS))
    model.coef_loc, model.coef_scale = torch.zeros(1, DIM), torch.ones(1, DIM)
    model.parts[-1].coef_spread_median = model.coef_scale / 2
    return quantities(truth), quantities(fit_model(model, rng))
