"""A model as a log density of one flat, unconstrained vector."""

from ._fused import make_potential
from ._potential import LogDensity, TracedPotential, finite_or_rejected
