"""Panels: members with their own dynamics, means and noise, drawn towards a common centre."""

from ._each import sample_each
from ._law import MEMBER, PanelLaw
from ._model import PanelVAR
from ._newcomer import Newcomer
from ._rows import constant_series
