"""Pyro distributions."""

from ._constraints import covariance
from ._inverse_wishart import InverseWishart
from ._latent_var import LatentVAR
from ._reparam import InnovationReparam
from ._var import VAR
from ._varma import VARMA

__all__ = ["VAR", "VARMA", "InnovationReparam", "InverseWishart", "LatentVAR", "covariance"]
