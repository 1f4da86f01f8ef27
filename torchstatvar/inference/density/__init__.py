"""A model as a log density of one flat, unconstrained vector."""

from ._captured import CapturedDensity, compile_density, make_density
from ._curvature import curvature
from ._density import CompiledDensity, Density, Likelihood, LogDensity
from ._user import UserDensity, UserModel
