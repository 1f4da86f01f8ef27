"""The laws that models share or build on."""

from ._filter import relevant_from
from ._gaussian import ConditionalVARLaw, GaussianLaw, VARLaw, VARMALaw
from ._latent import FactorLaw, MeasuredVARLaw, factor_names
from ._linear import LinearLaw
from ._noise import NoiseLaw
from ._particles import Evidence
from ._state_space import StateSpaceLaw
from ._system import System
