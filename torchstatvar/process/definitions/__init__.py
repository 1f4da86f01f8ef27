"""Names that other packages still import from here. They are all in ``process`` itself."""

from .._likelihood import lagged, whiten_rest, whiten_start
from .._linear_gaussian import Moments, StateSpace, check_model
from .._scan import linear_scan
from .._values import (
    all_finite,
    check_not_infinite,
    check_semidefinite,
    is_complete,
    is_readable,
    times_root,
)

__all__ = [
    "Moments",
    "StateSpace",
    "all_finite",
    "check_model",
    "check_not_infinite",
    "check_semidefinite",
    "is_complete",
    "is_readable",
    "lagged",
    "linear_scan",
    "times_root",
    "whiten_rest",
    "whiten_start",
]
