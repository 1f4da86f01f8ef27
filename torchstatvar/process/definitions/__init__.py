"""The definitions in torch, which the kernels mirror and every device can run."""

from ._density import Layout, log_density
from ._drift import Design, DriftModel
from ._elimination import eliminate, suits_dense
from ._kalman_adjoint import ScanSolve
from ._kalman_likelihood import scan_log_likelihood
from ._kalman_scan import scan_infer, scan_solve
from ._path import drive_path
from ._scan import linear_scan
from ._series import lagged, whiten_rest, whiten_start
from ._state_space import EVENT_DIMS, Moments, StateSpace, check_model
from ._values import (
    all_finite,
    check_not_infinite,
    check_semidefinite,
    is_complete,
    is_readable,
    times_root,
)
