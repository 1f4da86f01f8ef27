"""A model as a log density of one flat, unconstrained vector."""

from ._captured import AnyDensity, CapturedDensity, compile_density, make_density
from ._curvature import curvature
from ._density import Density, Likelihood, LogDensity, has_density
from ._user_density import UserDensity
from ._user_model import UserModel
