"""Pyro distributions."""

from ._constraints import covariance
from ._inverse_wishart import InverseWishart
from ._var import VAR

__all__ = ["VAR", "InverseWishart", "covariance"]
