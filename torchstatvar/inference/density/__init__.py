"""A model as a log density of one flat, unconstrained vector."""

from ._captured import CapturedDensity, compile_density, make_density
from ._density import Density, Likelihood, LogDensity, has_density
from ._init import ByStrategy, check_init, read_init
from ._numerics import Climb, curvature
from ._sites import has_value, is_derived, plate_axes
from ._starts import BOX, StartAt, near_origin
from ._supports import bijection, bounds
from ._user_model import TERMS, UserDensity, UserModel
