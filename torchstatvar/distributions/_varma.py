"""The law of a stretch of a stationary and invertible VARMA."""

from collections.abc import Sequence

from torch import Tensor

from ..maps import VARMADynamics, check_varma
from ..process import kalman_sample, varma_log_likelihood, varma_simulate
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

    >>> import torch
    >>> from torchstatvar.maps import to_varma
    >>> law = VARMA(to_varma(torch.zeros(2, 3, 3), torch.eye(3)[None], torch.eye(3)), duration=10)
    >>> law.log_prob(law.rsample((4,))).shape
    torch.Size([4])
    """

    def __init__(
        self,
        dyn: VARMADynamics,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_varma(dyn)
        self._set_up(dyn, duration, loc, dyn.dim, validate_args)

    def _log_prob(self, value: Tensor) -> Tensor:
        return varma_log_likelihood(self.dyn, value, loc=self.loc)

    def _simulate(self, noise: Tensor, history: Tensor | None = None) -> Tensor:
        return varma_simulate(self.dyn, noise, history=history)

    def _fill(self, value: Tensor, sample_shape: Sequence[int]) -> Tensor:
        states = kalman_sample(self._model(), self._spread(value), sample_shape, loc=self.loc)
        return states[..., : self.dyn.dim]
