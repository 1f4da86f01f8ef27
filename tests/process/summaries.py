"""Each summary of a process, as a function of ``(phi, sigma, theta)``."""

import torch

from tests.cases import random_a, random_cov
from torchstatvar import to_var
from torchstatvar.process import (
    autocovariances,
    forecast_moments,
    forecast_paths,
    half_lives,
    historical_decomposition,
    impulse_responses,
    residuals,
    spectral_density,
    variance_decomposition,
)

FUNCTIONS = {
    "responses": lambda phi, sigma, theta: impulse_responses(
        phi, sigma, 3, theta=theta, kind="generalized"
    ),
    "shares": lambda phi, sigma, theta: variance_decomposition(phi, sigma, 3, theta=theta),
    "history": lambda phi, sigma, theta: historical_decomposition(phi, sigma, sigma, theta=theta),
    "residuals": lambda phi, sigma, theta: residuals(phi, torch.cat([sigma, sigma], -2)),
    "covariances": lambda phi, sigma, theta: autocovariances(phi, sigma, 3, theta=theta),
    "spectrum": lambda phi, sigma, theta: torch.view_as_real(
        spectral_density(phi, sigma, phi.new_ones(1) / 5, theta=theta)
    ),
    "half_lives": lambda phi, sigma, theta: half_lives(phi),
    "moments": lambda phi, sigma, theta: (
        forecast_moments(phi, sigma, sigma, 3, theta=theta, errors=sigma).cov
    ),
    "paths": lambda phi, sigma, theta: forecast_paths(
        phi, sigma, sigma, sigma, theta=theta, errors=sigma
    ),
}


def arguments(batch=()):
    sigma = random_cov(2, batch)
    return to_var(random_a(2, 2, batch), sigma).phi, sigma, random_a(2, 1, batch, 0.3)
