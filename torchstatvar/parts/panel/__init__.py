"""Panels: members with their own dynamics, means and noise, drawn towards a common centre."""

from ._newcomer import draw_newcomer
from ._pooling import MEMBER, Pooling, member_arrays, sample_spread
from ._rows import members_likelihood
from ._vector import dynamics_from
