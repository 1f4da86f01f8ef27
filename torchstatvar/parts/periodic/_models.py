"""The two models of ``periods=``: with a VAR, and without."""

import math

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ...maps import Root
from ...process import Drift, drift_log_likelihood, kalman_log_likelihood
from .._model import GuidePlan, Model, Values
from .._series import Spec
from ..var import MeasurementErrors, Parameters, VARModel, WhitenedModel, sample_softly
from ._base import SeasonalModel
from ._design import design_of, fading
from ._whittle import RoundedModel, Whittle, WhittlePlan

# In this many of the longest period, the level drifts as far as the two decays' sd. Left to the
# likelihood, which looks one row ahead, its speed gave worse long forecasts on validation rows.
_LEVEL_PERIODS = 2


class PeriodicVAR(SeasonalModel, VARModel):
    """A level and a rotation for each period, added to a VAR that links the series."""

    requires = ("periods",)

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.design = design_of(y.new_tensor([mode.frequency for mode in self.modes]), len(y))
        self.errors = MeasurementErrors(self.deviations(self.coef_loc))

    def sample_parameters(self) -> Parameters:
        dyn, coef, half_life = self.sample_dynamics(), self.sample_coef(), self.sample_half_lives()
        knee = self.mode_scale / 2
        added = sample_softly("mode_sd_raw", dist.HalfNormal(self.mode_scale), knee, 0.0, knee)
        sd = added * fading(half_life[:, None], len(self.y)).rsqrt()
        errors = self.errors.sample(self.spread, dyn.sigma) if self.spec.measurement_error else {}
        return Parameters(dyn, coef, {"half_life": half_life, "mode_sd": sd} | errors)

    def start(self) -> Values:
        return self._with_own(super().start())

    def guide_plan(self) -> GuidePlan:
        plan = super().guide_plan()
        plan.guess = self._with_own(plan.guess)
        return plan

    def _with_own(self, guess: Values) -> Values:
        errors = self.errors.start(guess["sigma"]) if self.spec.measurement_error else {}
        return guess | errors | {"mode_sd_raw": torch.ones_like(self.mode_scale)}

    def sample_own(self) -> Values:
        """For an optimiser, which has no use for the coordinates of ``sample_parameters``."""
        own = dict(zip(("half_life", "mode_sd"), self.sample_modes(0), strict=True))
        if self.spec.measurement_error:
            own["measurement_sd"] = self.sample_noise()
        return own

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, own = parameters
        assert coef is not None
        drift = Drift(self.design, -math.log(2) / own["half_life"], own["mode_sd"])
        return drift_log_likelihood(dyn, own.get("measurement_sd"), self.y, self.x @ coef, drift)

    def without_prior(self, root: Root) -> Model:
        self.check_identified()
        return _TwoPeaks(self, root)


class _TwoPeaks(WhitenedModel):
    """A drift may be the VAR's or the level's, and the likelihood can have a peak for each."""

    model: PeriodicVAR

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        first, *others = super().starts(max((count or 2) - 1, 1), rng)
        changes, sd = self.white.diff(dim=0), self.model.mode_scale.clone()
        sd[0] = 2 * self.model.spread  # about how far a random walk of that spread has moved
        point = self._point({"sigma": changes.mT @ changes / (2 * len(changes))})
        return [first, {"point": point, "mode_sd_raw": sd}, *others][:count]


class PeriodicModes(SeasonalModel):
    """A level, two decays, rotations and white noise. The series share only the half-lives."""

    requires = ("periods", "lags=0")

    def sample_parameters(self) -> Parameters:
        half_life, sd = self.sample_modes(1)
        noise_sd = self.sample_noise()
        return Parameters(None, self.sample_coef(), self.with_level(half_life, sd, noise_sd))

    def with_level(self, half_life: Tensor, sd: Tensor, noise_sd: Tensor) -> Values:
        """The law's arrays, given the sds of all modes but the level."""
        step = sd[:2].square().sum(0) / (_LEVEL_PERIODS * max(self.spec.periods))
        mode_sd = torch.cat([(step / fading(half_life[0])).sqrt()[None], sd])
        return {"half_life": half_life, "mode_sd": mode_sd, "measurement_sd": noise_sd}

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        _, coef, own = parameters
        assert coef is not None
        system = self.layout.system(own["half_life"], own["mode_sd"], own["measurement_sd"], None)
        loc = system.split(self.x @ coef)
        return kalman_log_likelihood(system.state_space(), system.split(self.y), loc=loc).sum()

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        assert parameters.coef is not None
        return parameters.own | {"coef": parameters.coef}

    def start(self) -> Values:
        return Whittle(self, self.with_level).sites()

    def guide_plan(self) -> GuidePlan:
        return WhittlePlan(Whittle(self, self.with_level))

    def without_prior(self, root: Root) -> Model:
        self.check_identified()
        return RoundedModel(Whittle(self, self.with_level))
