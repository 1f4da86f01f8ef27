"""The two models of ``periods=``: with a VAR, and without."""

import numpy as np
import torch
from torch import Tensor

from ...maps import Root
from .._model import GuidePlan, Model, Values
from ..var import Parameters, VARModel, WhitenedModel
from ._base import SeasonalModel
from ._design import fading
from ._whittle import RoundedModel, Whittle, WhittlePlan

# In this many of the longest period, the level drifts as far as the two decays' sd. Left to the
# likelihood, which looks one row ahead, its speed gave worse long forecasts on validation rows.
_LEVEL_PERIODS = 3


class PeriodicVAR(SeasonalModel, VARModel):
    """A level and a rotation for each period, added to a VAR that links the series."""

    requires = ("periods",)

    def sample_own(self) -> Values:
        own = dict(zip(("half_life", "mode_sd"), self.sample_modes(0), strict=True))
        if self.spec.measurement_error:
            own["measurement_sd"] = self.sample_noise()
        return own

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
