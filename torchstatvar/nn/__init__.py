"""Stationary dynamics as plain ``torch.nn.Module`` layers."""

from ._stationary_var import StationaryVAR

__all__ = ["StationaryVAR"]
