"""Observed series around a regression mean, with a stationary VAR or VARMA behind them."""

from ._model import ObservedModel, PriorLike, describe_draw, describe_dynamics
from ._moving_average import PREFIX, site_dims
from ._start import autoregression, hannan_rissanen, remove_mean, yule_walker
from ._windowed import PLATE, WindowedModel
