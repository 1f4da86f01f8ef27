"""A model as a log density of one flat, unconstrained vector."""

from ._captured import CapturedDensity, compile_density, make_density
from ._density import Density, Likelihood, LogDensity, has_density
from ._numerics import Climb, curvature
from ._starts import StartAt
from ._supports import bijection, bounds
from ._user_model import UserDensity, UserModel
