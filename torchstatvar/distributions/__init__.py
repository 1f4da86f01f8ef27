"""Pyro distributions."""

from ._constraints import LagEntries, LagMatrices, constrain, covariance
from ._inverse_wishart import InverseWishart
from ._latent_var import LatentVAR
from ._posterior import PathPosterior
from ._reparam import InnovationReparam
from ._stand_ins import Whitening, stand_ins
from ._student_t import StudentT
from ._var import VAR
from ._varma import VARMA

__all__ = ["VAR", "VARMA", "InnovationReparam", "InverseWishart", "LatentVAR", "covariance"]
