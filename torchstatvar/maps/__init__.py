"""The bijection between unconstrained matrices and stationary autoregressions."""

from ._companion import companion, spectral_radius
from ._dynamics import Dynamics
from ._forward import from_var
from ._pacf import from_pacf, to_pacf
from ._reverse import to_var
from ._varma import VARMADynamics, from_varma, to_varma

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
