"""Predictive distributions: what a batch of draws says about rows, in the data's units."""

from ._choice import law_from
from ._law import Law
from ._members import arrays_of_member, arrays_of_newcomer
from ._rows import Errors, Latent, Paths, Prediction, Rows, Targets, as_float64
