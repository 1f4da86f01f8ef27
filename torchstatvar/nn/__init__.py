"""Stationary dynamics as plain ``torch.nn.Module`` layers."""

from ._state_space_layer import StateSpaceLayer
from ._stationary_modes import StationaryModes, as_periods
from ._stationary_ou import StationaryOU, discretize, drift_of
from ._stationary_var import StationaryVAR
from ._stationary_varma import StationaryVARMA

__all__ = ["StateSpaceLayer", "StationaryModes", "StationaryOU", "StationaryVAR", "StationaryVARMA"]
