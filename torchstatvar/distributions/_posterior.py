"""The law of a hidden VAR's path, given linear Gaussian observations of it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from .._checks import result_dtype
from .._errors import DomainError
from ..maps import Dynamics
from ..process import (
    LinearGaussian,
    StateSpace,
    check_model,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    log_likelihood,
)
from ._path import Path


class PathPosterior(Path):
    """``p(x | y) = p(x) p(y | x) / p(y)``, where ``y[t] = offset + obs_matrix[t] @ x[t] + noise``.

    ``obs_matrix`` and ``obs_cov`` have time axes, as in ``StateSpace``. It can be a Pyro guide.
    """

    support = constraints.independent(constraints.real, 2)

    def __init__(
        self,
        dyn: Dynamics,
        obs_matrix: Tensor,
        obs_cov: Tensor,
        y: Tensor,
        offset: Tensor | None = None,
    ) -> None:
        self.dyn, self.obs_matrix, self.obs_cov, self.offset = dyn, obs_matrix, obs_cov, offset
        self.y = y if offset is None else torch.broadcast_tensors(y, offset)[0]
        self._model = LinearGaussian.of(dyn, obs_matrix, obs_cov)
        self._dtype = result_dtype(dyn.phi, obs_matrix, obs_cov, y)
        super().__init__(y.shape[-2], dyn.dim, False, y=check_model(self._model, self.y))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Leading axes that only ``expand`` added are more draws, which share one pass of variances.
        added = len(self.batch_shape) - len(check_model(self._model, self.y))
        y = self.y.expand(*self.batch_shape[added:], -1, -1)
        draws = (*sample_shape, *self.batch_shape[:added])
        states = kalman_sample(self._model, y, draws, loc=self.offset, definite=True)
        return states[..., : self.dyn.dim].to(self._dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        path, y, one = value.double(), self.y, self.y.new_ones(1, 1)
        evidence = kalman_log_likelihood(self._model, y, loc=self.offset)
        signal = (self.obs_matrix.double() @ path[..., None])[..., 0]
        signal = signal if self.offset is None else signal + self.offset
        # Given the path, the series are only noise: those of a model whose one state is unseen.
        noise = StateSpace(0 * one, one, one, y.new_zeros(1, y.shape[-1], 1), self.obs_cov)
        try:
            fit = kalman_log_likelihood(noise, y.double(), loc=signal)
        except DomainError as error:
            raise ValueError(
                "The posterior path has no density, since obs_cov is singular and the observations "
                "fix part of it exactly. Its draws and moments are still exact."
            ) from error
        total = log_likelihood(self.dyn, path) + fit - evidence
        return total.to(torch.promote_types(self._dtype, value.dtype))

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
