"""Observed series around a regression mean, with a VAR or VARMA behind them."""

from ._base import Parameters, RegressionModel, Reserved
from ._conditional import ConditionalVAR
from ._gaussian import GaussianVAR, GaussianVARMA
from ._guide_plan import VARGuidePlan
from ._moving_average import PriorLike, sample_unit_var
from ._noisy import NoiseVAR
from ._small_sds import ERROR_SITE, MeasurementErrors, sample_softly
from ._start import autoregression, remove_mean
from ._stationary import VARModel
from ._whitened import WhitenedModel
from ._windowed import PLATE, WindowedModel
