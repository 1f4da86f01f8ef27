"""What the VARs with noise of another law share: their errors, their gaps and their refusals."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...maps import Root, matrix_root
from ...priors import broadcasts
from ...process.definitions import lagged, whiten_rest, whiten_start
from .._model import GuidePlan, Model, Values
from .._series import Spec
from ..laws import NoiseLaw
from ._base import Parameters
from ._stationary import VARModel

_GAPS = "gaps_raw"


class NoiseVAR(VARModel):
    """The base of the models whose law is a ``NoiseLaw``. Missing cells are sampled.

    A new kind of noise writes ``sample_own``, which must broadcast over leading axes, and
    ``log_density``. Those of ``own_sites`` that end in "_raw" stay out of the posterior.

    Attributes:
        filled: the series, with straight lines across their gaps.
        rough_variance: ``(m,)`` about that of each series' errors.
    """

    law: ClassVar[type[NoiseLaw]]
    takes: ClassVar[tuple[str, ...]] = ("exog", "gaps", "root")
    refusals: ClassVar[dict[str, str]] = {
        "ma_lags": "The errors of a VARMA are hidden, and only Gaussian ones can be integrated "
        "out: use more lags instead, or Gaussian noise.",
        **dict.fromkeys(
            ("factors", "measurement_error"),
            "A hidden VAR is integrated out, which needs Gaussian noise. Use that, or "
            "models.DeepStateSpace with observations='student_t'.",
        ),
        "comparator": "That prior's sampler needs Gaussian noise: use a stationary prior.",
    }

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.broadcasts = broadcasts(self.prior)
        self.own_sites.add(_GAPS)
        self.gaps = y.isnan().nonzero(as_tuple=True)
        rest = _interpolate(y - self.x @ self.coef_loc)
        self.filled = torch.where(y.isnan(), rest + self.x @ self.coef_loc, y)
        self.rough_variance = torch.minimum(rest.square().mean(0), rest.diff(1, 0).square().mean(0))

    @abstractmethod
    def log_density(self, white: Tensor, own: Values) -> Tensor:
        """That of the ``(n, m)`` errors, each times the inverse of the law's root of Sigma."""

    def sample_parameters(self) -> Parameters:
        dyn, coef, own = super().sample_parameters()
        if len(self.gaps[0]):  # the likelihood is their prior
            guess = self.filled[self.gaps]
            flat = dist.Normal(guess, torch.ones_like(guess)).mask(False).to_event(1)
            own = own | {_GAPS: pyro.sample(_GAPS, flat)}
        return Parameters(dyn, coef, own)

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        (dyn, coef, own), p = parameters, self.lags
        y = self.filled.index_put(self.gaps, own[_GAPS]) if _GAPS in own else self.filled
        x = y if coef is None else y - self.x @ coef
        start = whiten_start(dyn.predictors, dyn.scales, x[:p])
        rest = whiten_rest(dyn.phi, dyn.scales, x[p:], lagged(x, p)[p:])
        if self.law.root != "cholesky":
            turns = matrix_root(dyn.scales @ dyn.scales.mT, self.law.root)[1] @ dyn.scales
            start, rest = (turns[:p] @ start[..., None])[..., 0], rest @ turns[p].mT
        log_sizes = dyn.scales.diagonal(0, -2, -1).log().sum(-1)
        stretch = log_sizes[:p].sum() + len(rest) * log_sizes[p]
        return self.log_density(torch.cat([start, rest]), own) - stretch

    def start(self) -> Values:
        return super().start() | self.own_start()

    def own_start(self) -> Values:
        """Where the model's own sites start, if not at their medians."""
        return {_GAPS: self.filled[self.gaps]}

    def guide_plan(self) -> GuidePlan:
        plan = super().guide_plan()
        plan.guess |= self.own_start()
        return plan

    def units(self) -> Values:
        return super().units() | {_GAPS: self.rough_variance.sqrt()[self.gaps[1]]}

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        found = super().describe(parameters, sites)
        return {k: x for k, x in found.items() if not (k in self.own_sites and k.endswith("_raw"))}

    def without_prior(self, root: Root) -> Model:
        if len(self.gaps[0]):
            raise ValueError(
                f"With gaps, noise={self.spec.noise!r} cannot be fitted by method='mle': the "
                "missing cells cannot be integrated out exactly. Use method='nuts' or 'svi'."
            )
        return super().without_prior(root)


def _interpolate(x: Tensor) -> Tensor:
    rows, values = np.arange(len(x)), x.numpy(force=True).T
    return x.new_tensor(np.stack([np.interp(rows, rows[v == v], v[v == v]) for v in values], 1))
