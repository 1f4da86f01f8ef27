"""The law of a stretch of a stationary VAR."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import check_finite, result_dtype, value_check
from .._dispatch import capturing
from ..maps import Dynamics, check_dynamics
from ..process import (
    Compressed,
    CompressedGaps,
    impute,
    log_likelihood,
    marginal_log_likelihood,
    simulate,
)
from ..process.definitions import StateSpace, all_finite, is_complete
from ._observed import Observed


class VAR(Observed):
    """``duration`` consecutive rows of a stationary VAR(p), as one ``(duration, m)`` event.

    ::

        x[:p] ~ the stationary law
        for t in range(p, duration):
            x[t] = phi[0] @ x[t-1] + ... + phi[p-1] @ x[t-p] + Normal(0, sigma)
        y = loc + x

    NaN in a value means that the cell was not observed, and it is integrated out exactly. Pyro's
    masks leave out whole members of a batch; one over time is refused.

    Args:
        dyn: the dynamics, from :func:`~torchstatvar.to_var`, a layer or a prior.
        duration: the number of rows, which may be below p.
        loc: the mean: ``(m,)``, or ``(..., duration, m)`` or ``(..., 1, m)``. A batch of constant
            means needs that axis of length one, ``loc[..., None, :]``. Zero by default.
        validate_args: whether to check that ``loc`` is finite; torch's setting by default.

    >>> import torchstatvar as tsv
    >>> law = VAR(tsv.to_var(torch.zeros(2, 3, 3), torch.eye(3)), duration=10)
    >>> law.log_prob(law.rsample((4,))).shape
    torch.Size([4])
    """

    def __init__(
        self,
        dyn: Dynamics,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_dynamics(dyn)
        self.dyn, self.loc = dyn, loc
        self._set_up(duration, dyn.dim, validate_args, dyn=dyn.batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw paths that start in the stationary law.

        Args:
            sample_shape: the shape of the independent draws.

        Returns:
            Differentiable ``(*sample_shape, *batch_shape, duration, m)`` paths.
        """
        noise = self._noise(self._extended_shape(torch.Size(sample_shape)))
        return self._shift(simulate(self.dyn, noise))

    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log density of the observed cells.

        Args:
            value: ``(..., duration, m)``, with NaN in the cells that were not observed.

        Returns:
            One number a path, in the shape that ``(...)`` and the batch broadcast to.
        """
        self._check_scored(value)
        if capturing(self.dyn.phi) and not capturing(value) and self._can_compress(value):
            return self._spread(self._log_prob_of_data(value))
        complete = is_complete(value)
        if complete is False:
            return self._spread(marginal_log_likelihood(self.dyn, value, loc=self.loc))
        total = log_likelihood(self.dyn, self._shift(value, torch.sub))
        token = _check_complete("value", value) if not complete and self._validate_args else None
        return self._spread(total if token is None else total + token)

    def _can_compress(self, value: Tensor) -> bool:
        level = self.loc is None or self.loc.shape[-2:-1] in ((), (1,))
        return level and value.dim() == 2 and self.duration > self.dyn.lags

    def _log_prob_of_data(self, value: Tensor) -> Tensor:
        """A graph reads the same rows at every step, so it pays to compress them first."""
        y, means = value.double(), () if self.loc is None else (self.loc,)
        kind = Compressed if all_finite(y) else CompressedGaps
        data = kind.of(y, y.new_ones(self.duration, len(means)), self.dyn.lags)
        beta = (x.double().expand(*x.shape[:-2], 1, self.dyn.dim) for x in means)
        return data.log_likelihood(self.dyn, *beta).to(result_dtype(self.dyn.phi, value, *means))

    def impute(self, value: Tensor, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the gaps of ``value`` jointly, given all of its other cells.

        Args:
            value: ``(..., duration, m)``, with NaN in the cells to draw.
            sample_shape: the shape of the independent draws.

        Returns:
            ``(*sample_shape, ..., duration, m)``, with the observed cells unchanged.

        >>> import torchstatvar as tsv
        >>> law = VAR(tsv.to_var(torch.zeros(1, 1, 1), torch.eye(1)), duration=2)
        >>> law.impute(torch.tensor([[1.0], [torch.nan]]), (3,))[:, 0, 0]
        tensor([1., 1., 1.])
        """
        self._check_event("value", value)
        centred = self._spread(self._shift(value, torch.sub), 2, sample_shape)
        return torch.where(value.isnan(), self._shift(impute(self.dyn, centred)), value)

    @property
    def variance(self) -> Tensor:
        """The stationary variance of each cell, ``(*batch_shape, duration, m)``."""
        diagonal = self.dyn.gamma0.diagonal(dim1=-2, dim2=-1)
        return diagonal[..., None, :].expand(self._extended_shape())

    def _state_space(self) -> StateSpace:
        return StateSpace.of(self.dyn)

    def _continue(self, data: Tensor, sample_shape: Sequence[int]) -> Tensor:
        past, future = self.mean.split([data.shape[-2], self.duration - data.shape[-2]], -2)
        history = self._spread(data - past, 2, sample_shape)
        if not all_finite(data[..., -self.dyn.lags :, :]):
            history = impute(self.dyn, history)
        noise = self._noise((*history.shape[:-2], *future.shape[-2:]))
        return future + simulate(self.dyn, noise, history=history)


@value_check
def _check_complete(name: str, value: Tensor) -> None:
    if value.isnan().any():
        raise ValueError(
            f"{name} has NaN cells, which VAR cannot see while torch.compile traces it. Use "
            "LatentVAR(dyn, torch.eye(m), 0.0, duration), the same law, which always expects gaps."
        )
    check_finite(name, value)
