"""The law of a hidden VAR's path, given linear Gaussian observations of it."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from .._checks import result_dtype
from .._device import checks_are_deferred
from ..maps import Dynamics, cholesky, eye_like
from ..process import kalman_log_likelihood, kalman_sample, kalman_smoother, log_likelihood
from ..process.definitions import StateSpace, all_finite, check_model
from ._path import Path


class PathPosterior(Path):
    """``p(x | y) = p(x) p(y | x) / p(y)``, where ``y[t] = offset + obs_matrix[t] @ x[t] + noise``.

    ``obs_matrix`` and ``obs_cov`` have time axes, as in ``StateSpace``. It can be a Pyro guide.
    """

    support = constraints.independent(constraints.real, 2)
    _tensors: ClassVar[dict[str, int]] = {"obs_matrix": 3, "obs_cov": 3, "y": 2, "offset": 2}

    def __init__(
        self,
        dyn: Dynamics,
        obs_matrix: Tensor,
        obs_cov: Tensor,
        y: Tensor,
        offset: Tensor | None = None,
    ) -> None:
        if offset is not None:
            y = y.expand(torch.broadcast_shapes(y.shape, offset.shape))
        self.dyn, self.obs_matrix, self.obs_cov, self.y = dyn, obs_matrix, obs_cov, y
        self.offset, self.loc = offset, None
        self._model = StateSpace.of(dyn, obs_matrix, obs_cov)
        self._dtype = result_dtype(dyn.phi, obs_matrix, obs_cov, y)
        self._set_up(y.shape[-2], dyn.dim, False, y=check_model(self._model, y))

    def _reshape(self, batch_shape: Sequence[int]) -> "PathPosterior":
        new = super()._reshape(batch_shape)
        new._model = StateSpace.of(new.dyn, new.obs_matrix, new.obs_cov)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Leading axes that only ``expand`` added are more draws, which share one pass of variances.
        added = len(self.batch_shape) - len(check_model(self._model, self.y))
        y = self.y.expand(*self.batch_shape[added:], -1, -1)
        draws = (*sample_shape, *self.batch_shape[:added])
        states = kalman_sample(self._model, y, draws, loc=self.offset, definite=True)
        return states[..., : self.dyn.dim].to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check_scored(value)
        path = value.double()
        evidence = kalman_log_likelihood(self._model, self.y, loc=self.offset)
        total = log_likelihood(self.dyn, path) + self._log_fit(path) - evidence
        return self._spread(total.to(torch.promote_types(self._dtype, value.dtype)))

    @property
    def mean(self) -> Tensor:
        return self._newest(kalman_smoother(self._model, self.y, loc=self.offset).mean)

    @property
    def variance(self) -> Tensor:
        cov = kalman_smoother(self._model, self.y, loc=self.offset).cov
        # Rounding can leave the variance of a state that is known exactly just below zero.
        return self._newest(cov.diagonal(dim1=-2, dim2=-1).clamp(min=0))

    def _newest(self, states: Tensor) -> Tensor:
        return self._spread(states[..., : self.dyn.dim].to(self._dtype), 2)

    def _log_fit(self, path: Tensor) -> Tensor:
        """``log p(y | x)``."""
        seen, cov = (self.y == self.y)[..., None], self.obs_cov.double()
        y = self.y.double() if self.offset is None else self.y.double() - self.offset
        error = torch.where(seen, y[..., None] - self.obs_matrix.double() @ path[..., None], 0.0)
        if cov.shape[-1] == 1:
            scales = torch.where(seen, cov, 1.0).sqrt()
            white = error / scales
        else:
            lower = cholesky(torch.where(seen & seen.mT, cov, eye_like(cov)))
            scales = lower.diagonal(dim1=-2, dim2=-1)[..., None]
            white = torch.linalg.solve_triangular(lower, error, upper=False)
        norms = scales.log() + seen.double() * (math.log(2 * math.pi) / 2)
        if not checks_are_deferred() and all_finite(norms) is False:
            raise ValueError(
                "The posterior path has no density, since obs_cov is singular and the observations "
                "fix part of it exactly. Its draws and moments are still exact."
            )
        return -(norms + white.square() / 2).sum((-3, -2, -1))
