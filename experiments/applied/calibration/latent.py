"""Four series on two factors, and two with measurement error, under the manual's priors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstatvar as tsv

from .common import KEPT, ROWS, Quantities, fit_table, moderate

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


def run(
    draw_truth: Callable[[], Truth], rng: np.random.Generator, **options: Any
) -> tuple[Quantities, Quantities]:
    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn, loadings, sd = draw_truth()
        y = tsv.distributions.VAR(dyn, ROWS).sample() @ loadings.T + sd * torch.randn(ROWS, len(sd))
        a = tsv.maps.from_pacf(dyn.pacf)
        return {"a": a, "sigma": dyn.sigma, "loadings": loadings, "sd": sd}, y.numpy()

    truth, y = moderate(simulate)
    posterior = fit_table(y, rng, **options).posterior.rename(measurement_sd="sd")
    draws = truth | {x: torch.tensor(posterior[x].values[0, KEPT]) for x in truth if x in posterior}
    return identified(**truth, y=torch.tensor(y)), identified(**draws, y=torch.tensor(y))
