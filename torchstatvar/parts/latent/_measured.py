"""``measurement_error=True``: a stationary VAR whose every series is read with an error."""

import math
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
from torch import Tensor

from ..._limits import check_filter_memory
from ...data import Scaling
from ...maps import Root
from ...process import drift_log_likelihood
from .._model import GuidePlan, Model, Values
from .._series import Spec
from ..laws import MeasuredVARLaw
from ..var import ERROR_SITE, MeasurementErrors, Parameters, VARModel, WhitenedModel

_ERROR_SCALE = 0.5  # an error may be most of a series of variance one, or nothing at all
_FIRST_ERROR = 0.5  # an optimiser's start, as a share of the sd that a plain VAR leaves unexplained

REFUSALS = {
    "comparator": "Its sampler needs the VAR's own rows: use a stationary prior.",
    "ma_lags": "Measurement error already acts as a moving average: leave ma_lags out.",
    "noise=student_t": "The filter that removes the errors needs Gaussian noise.",
    "noise=stochastic_volatility": "The filter that removes the errors needs Gaussian noise.",
}


class MeasuredVAR(VARModel):
    """``y[t] = mean + exog[t] @ beta + x[t] + e[t]``, with independent normal errors e.

    The prior of each of their sds is HalfNormal(0.5).
    """

    law = MeasuredVARLaw
    requires = ("measurement_error",)
    takes = ("exog", "gaps", "root")
    refusals: ClassVar = REFUSALS

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.errors = MeasurementErrors(self.deviations(self.coef_loc))
        self.own_sites |= {ERROR_SITE}

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        super().check_size(shape, spec, engine, draws)
        check_filter_memory(shape[0], shape[1] * spec.lags, "Use fewer series or lags, or factors=")

    def sample_parameters(self) -> Parameters:
        dyn, coef, scale = (
            self.sample_dynamics(),
            self.sample_coef(),
            self.y.new_full((self.dim,), _ERROR_SCALE),
        )
        return Parameters(dyn, coef, self.errors.sample(scale, dyn.sigma))

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, own = parameters
        loc = None if coef is None else self.x @ coef
        return drift_log_likelihood(dyn, own["measurement_sd"], self.y, loc)

    def start(self) -> Values:
        start = super().start()
        return start | self.errors.start(start["sigma"])

    def guide_plan(self) -> GuidePlan:
        plan = super().guide_plan()
        plan.guess |= self.errors.start(plan.guess["sigma"])
        return plan

    def without_prior(self, root: Root) -> Model:
        return WhitenedModel(_SignedErrors(self), root)

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        values = super().in_data_units(values, scaling)
        values.pop(ERROR_SITE, None)
        sd, signal = values["measurement_sd"] * scaling.scale, values["gamma0"].diagonal(0, -2, -1)
        return values | {"measurement_sd": sd, "signal_share": signal / (signal + sd**2)}


class _SignedErrors(MeasuredVAR):
    """Each sd is the size of a real number, so that a maximum at zero is an ordinary peak."""

    def __init__(self, model: MeasuredVAR) -> None:
        super().__init__(model.y, model.exog, model.spec)
        self.first = _FIRST_ERROR * model.start()["sigma"].diagonal().sqrt()
        self.step = self.first / (_FIRST_ERROR * math.sqrt(len(self.y)))

    def sample_own(self) -> Values:
        flat = dist.Normal(0 * self.first, 1.0).to_event(1)  # it only sets the start
        return {"measurement_sd": (self.first + self.step * pyro.sample("moves", flat)).abs()}
