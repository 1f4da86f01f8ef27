"""A model as a log density of one flat, unconstrained vector."""

from ._density import CompiledDensity, Density, Likelihood, LogDensity, make_density
