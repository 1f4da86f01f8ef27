"""Priors over stationary dynamics, for a Pyro model of your own or for ``fit``."""

from ._base import Prior
from ._exchangeable import Exchangeable
from ._sigma import InverseWishartSigma

__all__ = ["Exchangeable", "InverseWishartSigma", "Prior"]
