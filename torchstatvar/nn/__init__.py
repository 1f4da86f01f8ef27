"""Stationary dynamics as plain ``torch.nn.Module`` layers."""

from ._stationary_modes import StationaryModes, as_periods
from ._stationary_var import StationaryVAR
from ._stationary_varma import StationaryVARMA

__all__ = ["StationaryModes", "StationaryVAR", "StationaryVARMA"]
