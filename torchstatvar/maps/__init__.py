"""The bijection between unconstrained matrices and stationary autoregressions."""

from ._adjoint import quick_recursions
from ._companion import (
    companion,
    companion_eigenvalues,
    side_by_side,
    solve_lyapunov,
    spectral_radius,
    split_blocks,
)
from ._covariance import covariance_from_free, dim_of, free_from_covariance, log_jacobian
from ._dynamics import Dynamics, check_dynamics, map_fields
from ._forward import autocovariances, from_var, partial_autocorrelations
from ._own_lags import from_own_lags, own_coefficients
from ._pacf import from_pacf, to_pacf, unconstrain
from ._range import SAFE_BOUND, is_held, rounding_bound
from ._reverse import to_var
from ._roots import (
    Root,
    check_root,
    cholesky,
    eye_like,
    gaussian_terms,
    matrix_root,
    solve,
    symmetrize,
)
from ._transitions import Transitions, check_steps_or_dynamics, to_transitions
from ._varma import VARMADynamics, check_varma, from_varma, join, state_form, to_varma

__all__ = [
    "Dynamics",
    "Transitions",
    "VARMADynamics",
    "companion",
    "from_pacf",
    "from_var",
    "from_varma",
    "spectral_radius",
    "to_pacf",
    "to_transitions",
    "to_var",
    "to_varma",
]
