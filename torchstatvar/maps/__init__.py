"""The bijection between unconstrained matrices and stationary autoregressions."""

from ._companion import (
    MAX_COMPILED_STATES,
    companion,
    side_by_side,
    solve_lyapunov,
    spectral_radius,
    split_blocks,
)
from ._covariance import covariance_from_free, dim_of, free_from_covariance, log_jacobian
from ._dynamics import Dynamics, check_dynamics, map_fields
from ._forward import autocovariances, from_var, partial_autocorrelations
from ._gaussian_terms import gaussian_terms
from ._own_lags import from_own_lags, own_coefficients
from ._pacf import from_pacf, to_pacf, unconstrain
from ._range import has_ordinary_roots, is_held
from ._reverse import to_var
from ._roots import Root, check_root, cholesky, eye_like, matrix_root, solve, symmetrize
from ._steps import outline_of, rough_steps
from ._varma import VARMADynamics, check_varma, from_varma, join, map_varma, state_form, to_varma

__all__ = [
    "Dynamics",
    "VARMADynamics",
    "companion",
    "from_pacf",
    "from_var",
    "from_varma",
    "spectral_radius",
    "to_pacf",
    "to_var",
    "to_varma",
]
