"""A stationary VAR that is not itself observed, behind noisy series."""

from ._factors import FactorModel
from ._measured import MeasuredVAR
