"""What given dynamics imply: batched, differentiable functions of tensors."""

from ._forecast import forecast_moments, forecast_paths
from ._gaps import marginal_log_likelihood
from ._impute import impute
from ._kalman import kalman_filter, kalman_log_likelihood, kalman_sample, kalman_smoother
from ._likelihood import log_likelihood
from ._responses import (
    historical_decomposition,
    impulse_responses,
    residuals,
    variance_decomposition,
)
from ._second_order import autocovariances, companion_roots, half_lives, spectral_density
from ._simulate import innovations, simulate
from ._state_space import Moments, StateSpace
from ._varma import varma_log_likelihood, varma_simulate

__all__ = [
    "Moments",
    "StateSpace",
    "autocovariances",
    "companion_roots",
    "forecast_moments",
    "forecast_paths",
    "half_lives",
    "historical_decomposition",
    "impulse_responses",
    "impute",
    "innovations",
    "kalman_filter",
    "kalman_log_likelihood",
    "kalman_sample",
    "kalman_smoother",
    "log_likelihood",
    "marginal_log_likelihood",
    "residuals",
    "simulate",
    "spectral_density",
    "variance_decomposition",
    "varma_log_likelihood",
    "varma_simulate",
]
