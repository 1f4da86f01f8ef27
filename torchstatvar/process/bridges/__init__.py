"""The compiled kernels as autograd functions. Importing this loads numba."""

from ._drift import CompiledDrift
from ._gaps import CompiledElimination, run_elimination
from ._kalman import CompiledLikelihood, CompiledMoments, CompiledSolve
from ._likelihood import CompiledLogDensity, CompiledSingleDensity
from ._operators import (
    captured_drift,
    captured_elimination,
    captured_filter,
    captured_log_density,
    captured_path,
)
from ._simulate import CompiledPath
