"""What a posterior says of rows: forecasts, scores, errors and responses."""

from ._held_out import Task, check_horizons
from ._predict import forecast
from ._sample_path import historical_decomposition, impute, log_likelihood, residuals
from ._scores import average, losses, msfe, score
from ._structure import (
    autocovariances,
    half_lives,
    impulse_responses,
    prob_stationary,
    roots,
    spectral_density,
    variance_decomposition,
)
