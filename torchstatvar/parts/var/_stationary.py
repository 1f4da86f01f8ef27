"""A regression model with all that the engines can use: a start, a guide's plan, coordinates."""

from ...maps import Root
from .._model import GuidePlan, Model, Values
from ._base import RegressionModel
from ._guide_plan import VARGuidePlan
from ._start import yule_walker
from ._whitened import WhitenedModel


class VARModel(RegressionModel):
    """The base of every model that observes a stationary VAR or VARMA."""

    def start(self) -> Values:
        return yule_walker(self)

    def guide_plan(self) -> GuidePlan:
        return VARGuidePlan(self)

    def without_prior(self, root: Root) -> Model:
        return WhitenedModel(self, root)
