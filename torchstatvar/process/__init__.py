"""What given dynamics imply: batched, differentiable functions of tensors."""

from ._forecast import drive, forecast_moments, forecast_paths
from ._gaps import CompressedGaps, impute, marginal_log_likelihood
from ._kalman import (
    kalman_filter,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    last_state,
)
from ._likelihood import (
    Compressed,
    lagged,
    likelihood_from_matrices,
    log_likelihood,
    whiten_rest,
    whiten_start,
)
from ._linear_gaussian import LinearGaussian, Moments, StateSpace, check_model
from ._recurrence import block_recurrence, exports_to_onnx, scan
from ._recursion import Recursion
from ._responses import (
    Shocks,
    contributions,
    historical_decomposition,
    impact,
    impulse_responses,
    residuals,
    shares,
    variance_decomposition,
)
from ._scan import linear_scan
from ._second_order import (
    autocovariances,
    companion_roots,
    extend_covariances,
    half_life,
    half_lives,
    spectral_density,
    spectral_root,
)
from ._selective import orthonormal_rows, selective_recurrence
from ._simulate import innovations, simulate
from ._values import (
    all_finite,
    check_not_infinite,
    check_semidefinite,
    is_complete,
    is_readable,
    times_root,
)
from ._varma import varma_log_likelihood, varma_next_row, varma_simulate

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
    "scan",
    "simulate",
    "spectral_density",
    "variance_decomposition",
    "varma_log_likelihood",
    "varma_simulate",
]
