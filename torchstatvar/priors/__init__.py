"""Priors over stationary dynamics, for a Pyro model of your own or for ``fit``."""

from ._adaptive import Adaptive
from ._base import Prior, broadcasts, dynamics_of_draw, matrices_of, on_diagonals
from ._comparators import Comparator, Minnesota, SemiConjugate
from ._config import from_config, to_config
from ._diagonal import Diagonal
from ._elicit import exchangeable_hyperparameters, exchangeable_means, unimodal_limit
from ._entries import assemble, raw_sds
from ._exchangeable import Exchangeable
from ._families import HalfNormal
from ._horseshoe import Horseshoe
from ._lkj_sigma import LKJSigma
from ._log_sigma import LogNormalSigma
from ._predictive import plot_prior, prior_draws
from ._sigma import (
    LOADINGS,
    STRENGTHS,
    AnchoredSigma,
    HierarchicalSigma,
    InverseWishartSigma,
    hierarchical_scale,
)
from ._spike_slab import SpikeSlab
from ._unknown_order import UnknownOrder
from ._vague import Vague

__all__ = [
    "Adaptive",
    "Diagonal",
    "Exchangeable",
    "HierarchicalSigma",
    "Horseshoe",
    "InverseWishartSigma",
    "LKJSigma",
    "LogNormalSigma",
    "Minnesota",
    "Prior",
    "SemiConjugate",
    "SpikeSlab",
    "UnknownOrder",
    "Vague",
    "exchangeable_hyperparameters",
    "exchangeable_means",
    "plot_prior",
    "prior_draws",
    "unimodal_limit",
]
