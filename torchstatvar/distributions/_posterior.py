"""The law of a hidden VAR's path, given linear Gaussian observations of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from .._device import checks_are_deferred
from ..maps import Dynamics, Transitions, cholesky, eye_like
from ..process import (
    LinearGaussian,
    all_finite,
    check_model,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    log_likelihood,
)
from ._observed import check_ties
from ._path import Path


class PathPosterior(Path):
    """``p(x | y) = p(x) p(y | x) / p(y)``, where ``y[t] = offset + obs_matrix[t] @ x[t] + noise``.

    The path is the first ``dyn.dim`` states of ``model``, which is ``stationary`` if it has the
    start of ``dyn`` and no drive. It can be a Pyro guide.
    """

    support = constraints.independent(constraints.real, 2)
    _stationary = True

    def __init__(
        self,
        dyn: Dynamics | Transitions,
        model: LinearGaussian,
        y: Tensor,
        offset: Tensor | None,
        dtype: torch.dtype,
        stationary: bool,
    ) -> None:
        self.dyn, self._model, self.offset, self._dtype = dyn, model, offset, dtype
        self.obs_matrix, self.obs_cov = model.obs_matrix[..., : dyn.dim], model.obs_cov
        self.y = y if offset is None else torch.broadcast_tensors(y, offset)[0]
        self._stationary = stationary
        super().__init__(y.shape[-2], dyn.dim, False, y=check_model(model, self.y))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Leading axes that only ``expand`` added are more draws, which share one pass of variances.
        added = len(self.batch_shape) - len(check_model(self._model, self.y))
        y = self.y.expand(*self.batch_shape[added:], -1, -1)
        draws = (*sample_shape, *self.batch_shape[:added])
        states = kalman_sample(self._model, y, draws, loc=self.offset, definite=self._stationary)
        return states[..., : self.dyn.dim].to(self._dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        path, seen, cov = value.double(), (self.y == self.y)[..., None], self.obs_cov.double()
        y = self.y.double() if self.offset is None else self.y.double() - self.offset
        error = torch.where(seen, y[..., None] - self.obs_matrix.double() @ path[..., None], 0.0)
        if cov.shape[-1] == 1:
            scales = torch.where(seen, cov, 1.0).sqrt()
            white = error / scales
        else:
            lower = cholesky(torch.where(seen & seen.mT, cov, eye_like(cov)))
            scales = lower.diagonal(0, -2, -1)[..., None]
            white = torch.linalg.solve_triangular(lower, error, upper=False)
        norms = scales.log().add(seen, alpha=math.log(math.tau) / 2)
        if not checks_are_deferred() and all_finite(norms) is False:
            raise ValueError(
                "The posterior path has no density, since obs_cov is singular and the observations "
                "fix part of it exactly. Its draws and moments are still exact."
            )
        evidence = kalman_log_likelihood(self._model, self.y, loc=self.offset)
        misfit = (norms + white.square() / 2).sum((-3, -2, -1))
        total = self._log_prior(path) - misfit - evidence
        return total.to(torch.promote_types(self._dtype, value.dtype))

    def _log_prior(self, path: Tensor) -> Tensor:
        if self._stationary and isinstance(self.dyn, Dynamics):
            return log_likelihood(self.dyn, path)
        check_ties(self.dyn, path == path)
        newest = eye_like(self._model.transition)[None, : self.dyn.dim]
        model = self._model._replace(obs_matrix=newest, obs_cov=torch.zeros_like(newest[..., :1]))
        return kalman_log_likelihood(model, path)

    @property
    def mean(self) -> Tensor:
        return self._newest(kalman_smoother(self._model, self.y, loc=self.offset).mean)

    @property
    def variance(self) -> Tensor:
        cov = kalman_smoother(self._model, self.y, loc=self.offset).cov
        # Rounding can leave the variance of a state that is known exactly just below zero.
        return self._newest(cov.diagonal(dim1=-2, dim2=-1).clamp(min=0))

    def _newest(self, states: Tensor) -> Tensor:
        return self._spread(states[..., : self.dyn.dim].to(self._dtype))
