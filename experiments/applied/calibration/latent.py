"""Four series on two factors, and two with measurement error, under the manual's priors.

The innovations may follow another law. A further row checks forecasts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

import torchstatvar as tsv

from .common import GAPS, KEPT, ROWS, Quantities, fit_table, moderate
from .noise import Noise

Truth = tuple[tsv.Dynamics, Tensor, Tensor]  # with the loadings, and the sds of the errors


def factors(series: int = 4, count: int = 2) -> Truth:
    a = tsv.priors.Adaptive().sample_a(count, 1, torch.empty(()))
    scale = (0.7 * torch.randn(count)).exp() / (2 * count) ** 0.5
    sd = torch.distributions.Gamma(1.0, 0.05).sample((series,)).rsqrt()
    return tsv.to_var(a, gamma0=torch.eye(count)), scale * torch.randn(series, count), sd


def measured(series: int = 2) -> Truth:
    return tsv.priors.Adaptive()(series, 1), torch.eye(series), 0.5 * torch.randn(series).abs()


def identified(a: Tensor, sigma: Tensor, loadings: Tensor, sd: Tensor, y: Tensor) -> Quantities:
    """Without the likelihood among them, a sampler that ignored the data would pass."""
    dyn = tsv.to_var(a, sigma)
    model = tsv.process.StateSpace.of(dyn, loadings[..., None, :, :], sd[..., None, :, None] ** 2)
    now, later = (loadings @ dyn.gamma[..., lag, :, :] @ loadings.mT for lag in (0, 1))
    return {
        "covariance": now[..., 0, :2],
        "autocovariance": later[..., :2, :2],
        "measurement_sd": sd[..., :2],
        "likelihood": tsv.process.kalman_log_likelihood(model, y),
    }


def of_the_noise(x: Quantities) -> Quantities:
    """What does not depend on the order of the factors."""
    found = {name: np.sort(x[name]) for name in ("h_phi", "h_sd") if name in x}
    return found | ({"df": x["df"]} if "df" in x else {})


def run(
    draw_truth: Callable[[], Truth], noise: Noise | None, rng: np.random.Generator, **options: Any
) -> tuple[Quantities, Quantities]:
    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn, loadings, sd = draw_truth()
        own, white = noise(rng) if noise else ({}, rng.normal(size=(ROWS + 1, dyn.dim)))
        states = [rng.multivariate_normal(np.zeros(dyn.dim), dyn.gamma0)]
        for error in white @ linalg.sqrtm(dyn.sigma):
            states.append(dyn.phi[0].numpy() @ states[-1] + error)
        y = np.array(states[1:]) @ loadings.numpy().T + rng.normal(0, sd, (ROWS + 1, len(sd)))
        parameters = {
            "a": tsv.maps.from_pacf(dyn.pacf),
            "sigma": dyn.sigma,
            "loadings": loadings,
            "sd": sd,
        }
        cells = {"gaps": y[GAPS], "next": y[-1, :2]}
        return {"parameters": parameters} | cells | of_the_noise(own), y[:-1]

    truth, y = moderate(simulate)
    fit = fit_table(y, rng, noise=noise.__name__ if noise else "gaussian", **options)
    posterior = {
        name: x.values[0, KEPT] for name, x in fit.posterior.rename(measurement_sd="sd").items()
    }
    parameters, seed = truth.pop("parameters"), int(rng.integers(2**31))
    drawn = parameters | {x: torch.tensor(posterior[x]) for x in parameters if x in posterior}
    draws = identified(**drawn, y=torch.tensor(y)) | of_the_noise(posterior)
    draws["gaps"] = fit.impute(seed=seed).values[KEPT, *GAPS]
    draws["next"] = fit.forecast(1, seed=seed).samples.values[KEPT, 0, :2]
    return truth | identified(**parameters, y=torch.tensor(y)), draws
