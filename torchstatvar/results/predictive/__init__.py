"""What a posterior says of rows: forecasts, scores, errors and gaps."""

from ._held_out import Task, check_horizons
from ._predict import forecast
from ._sample_path import historical_decomposition, impute, log_likelihood, residuals, volatility
from ._scores import average, losses, msfe, score
