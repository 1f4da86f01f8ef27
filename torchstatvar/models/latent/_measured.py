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
from ...process import StateSpace, kalman_log_likelihood
from .._model import GuidePlan, Model, Values
from .._series import Spec
from ..laws import MeasuredVARLaw
from ..var import Parameters, VARModel, WhitenedModel

_ERROR_SCALE = 0.5  # an error may be most of a series of variance one, or nothing at all
_FIRST_ERROR = 0.5  # a start, as a share of the sd that a plain VAR leaves unexplained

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

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        super().check_size(shape, spec, engine, draws)
        check_filter_memory(shape[0], shape[1] * spec.lags, "Use fewer series or lags, or factors=")

    def sample_own(self) -> Values:
        law = dist.HalfNormal(self.y.new_full((self.dim,), _ERROR_SCALE)).to_event(1)
        return {"measurement_sd": pyro.sample("measurement_sd", law)}

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, own = parameters
        model = StateSpace.of(dyn, obs_cov=own["measurement_sd"].square()[None, :, None])
        return kalman_log_likelihood(model, self.y, loc=None if coef is None else self.x @ coef)

    def start(self) -> Values:
        start = super().start()
        return start | {"measurement_sd": _FIRST_ERROR * start["sigma"].diagonal().sqrt()}

    def guide_plan(self) -> GuidePlan:
        plan = super().guide_plan()
        plan.guess["measurement_sd"] = self.start()["measurement_sd"]
        return plan

    def without_prior(self, root: Root) -> Model:
        return WhitenedModel(_SignedErrors(self), root)

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        values = super().in_data_units(values, scaling)
        sd, signal = values["measurement_sd"] * scaling.scale, values["gamma0"].diagonal(0, -2, -1)
        return values | {"measurement_sd": sd, "signal_share": signal / (signal + sd**2)}


class _SignedErrors(MeasuredVAR):
    """Each sd is the size of a real number, so that a maximum at zero is an ordinary peak."""

    def __init__(self, model: MeasuredVAR) -> None:
        super().__init__(model.y, model.exog, model.spec)
        self.first = model.start()["measurement_sd"]
        self.step = self.first / (_FIRST_ERROR * math.sqrt(len(self.y)))

    def sample_own(self) -> Values:
        flat = dist.Normal(0 * self.first, 1.0).to_event(1)  # it only sets the start
        return {"measurement_sd": (self.first + self.step * pyro.sample("moves", flat)).abs()}
