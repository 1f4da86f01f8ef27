"""The law of a stretch of a stationary and invertible VARMA."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import result_dtype
from ..maps import VARMADynamics, check_varma, map_varma
from ..process import kalman_sample, state_space, varma_log_likelihood, varma_simulate
from ..process.definitions import StateSpace
from ._observed import Observed


class VARMA(Observed):
    """``duration`` consecutive rows of a VARMA(p, q), as one ``(duration, m)`` event.

    ::

        the rows and the noise before t = 0 ~ the stationary law
        for t in range(duration):
            eps[t] = Normal(0, sigma)
            x[t] = sum(phi[i] @ x[t-1-i]) + eps[t] + sum(theta[j] @ eps[t-1-j])
        y = loc + x

    The noise is integrated out exactly, and so is any cell of a value that is NaN.

    Args:
        dyn: the dynamics, from :func:`~torchstatvar.to_varma` or a layer.
        duration: the number of rows.
        loc: the mean, shaped as for :class:`VAR`; zero by default.
        validate_args: whether to check that ``loc`` is finite; torch's setting by default.

    >>> from torchstatvar.maps import to_varma
    >>> law = VARMA(to_varma(torch.zeros(2, 3, 3), torch.eye(3)[None], torch.eye(3)), duration=10)
    >>> law.log_prob(law.rsample((4,))).shape
    torch.Size([4])
    """

    dyn: VARMADynamics  # type: ignore[assignment]

    def __init__(
        self,
        dyn: VARMADynamics,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_varma(dyn)
        self.loc, self.dyn = loc, dyn
        self._set_up(duration, dyn.dim, validate_args, dyn=dyn.batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw paths that start in the stationary law.

        Args:
            sample_shape: the shape of the independent draws.

        Returns:
            Differentiable ``(*sample_shape, *batch_shape, duration, m)`` paths.
        """
        shape = self._extended_shape(torch.Size(sample_shape))
        return self._shift(varma_simulate(self.dyn, self._noise(shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log density of the observed cells.

        Args:
            value: ``(..., duration, m)``, with NaN in the cells that were not observed.

        Returns:
            One number a path, in the shape that ``(...)`` and the batch broadcast to.
        """
        self._check_scored(value)
        return self._spread(varma_log_likelihood(self.dyn, value, loc=self.loc))

    def impute(self, value: Tensor, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the gaps of ``value`` jointly, given all of its other cells.

        Args:
            value: ``(..., duration, m)``, with NaN in the cells to draw.
            sample_shape: the shape of the independent draws.

        Returns:
            ``(*sample_shape, ..., duration, m)``, with the observed cells unchanged.
        """
        self._check_event("value", value)
        whole = self._spread(value, 2)
        states = kalman_sample(self._state_space(), whole, sample_shape, loc=self.loc)
        drawn = self._shift(states[..., : self.dyn.dim].to(result_dtype(self.dyn.theta, value)))
        return torch.where(value.isnan(), drawn, value)

    @property
    def variance(self) -> Tensor:
        """The stationary variance of each cell, ``(*batch_shape, duration, m)``."""
        return self.dyn.gamma0.diagonal(0, -2, -1).unsqueeze(-2).expand(self._extended_shape())

    def _state_space(self) -> StateSpace:
        return state_space(*self.dyn[:3])

    def _continue(self, data: Tensor, sample_shape: Sequence[int]) -> Tensor:
        known = data.shape[-2]
        history, ahead = (
            self._spread(data - self.mean[..., :known, :], 2),
            self.mean[..., known:, :],
        )
        noise = self._noise((*sample_shape, *history.shape[:-2], *ahead.shape[-2:]))
        return ahead + varma_simulate(self.dyn, noise, history=history)

    def _reshape(self, batch_shape: Sequence[int]) -> "VARMA":
        def move(x: Tensor, event: Sequence[int]) -> Tensor:
            return x.expand(*self.batch_shape, *event).reshape(*batch_shape, *event)

        loc = self.loc
        if loc is not None and loc.dim() > 2:
            loc = move(loc, loc.shape[-2:])
        return VARMA(map_varma(self.dyn, move), self.duration, loc, self._validate_args)
