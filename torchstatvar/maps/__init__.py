"""The bijection between unconstrained matrices and stationary autoregressions."""

from ._companion import companion, spectral_radius
from ._dynamics import Dynamics
from ._forward import from_var
from ._pacf import from_pacf, to_pacf
from ._reverse import to_var

__all__ = ["Dynamics", "companion", "from_pacf", "from_var", "spectral_radius", "to_pacf", "to_var"]
