"""Observed series around a regression mean, with a VAR or VARMA behind them."""

from ._base import Parameters, RegressionModel
from ._conditional import ConditionalVAR
from ._gaussian import GaussianVAR, GaussianVARMA
from ._moving_average import PriorLike
from ._stationary import VARModel
from ._windowed import PLATE, WindowedModel
