"""The law of a stretch of a stationary VAR."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import check_finite, value_check
from .._dispatch import capturing, takes_kernels
from ..maps import Dynamics, Transitions, check_steps_or_dynamics
from ..process import (
    Compressed,
    CompressedGaps,
    all_finite,
    impute,
    is_complete,
    kalman_log_likelihood,
    kalman_sample,
    log_likelihood,
    marginal_log_likelihood,
    simulate,
)
from ._observed import Observed, check_ties, pad_missing, takes_time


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
        dyn: the dynamics, from :func:`~torchstatvar.to_var`, a layer or a prior. Or
            :class:`~torchstatvar.Transitions`, one for each row; then ``x[0]`` is N(0, I).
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
        dyn: Dynamics | Transitions,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_steps_or_dynamics(dyn, duration)
        self._set_up(dyn, duration, loc, dyn.dim, validate_args)

    def _log_prob(self, value: Tensor) -> Tensor:
        dyn, means = self.dyn, self._parameters().values()
        if isinstance(dyn, Transitions):
            model, check = self._model(), self._validate_args
            total = kalman_log_likelihood(model, self._untied(value), loc=self.loc, check=check)
            return total.to(self._dtype(value))
        if (
            capturing(dyn.phi)
            and not capturing(value)
            and value.dim() == 2
            and len(value) > dyn.lags
            and all(x.shape[-2:-1] in ((), (1,)) for x in means)
        ):  # a graph reads the same rows at every step, so it pays to compress them first
            y, kind = value.double(), Compressed if all_finite(value) else CompressedGaps
            data = kind.of(y, y.new_ones(len(y), len(means)), dyn.lags)
            beta = (x.double().expand(*x.shape[:-2], 1, dyn.dim) for x in means)
            return data.log_likelihood(dyn, *beta).to(self._dtype(value))
        if (complete := is_complete(value)) is False:
            return marginal_log_likelihood(dyn, value, loc=self.loc)
        total = log_likelihood(dyn, self._shift(value, -1))
        token = _check_complete("value", value) if not complete and self._validate_args else None
        return total if token is None else total + token

    def _untied(self, value: Tensor) -> Tensor:
        """``value`` with the cells of one time in the first of its rows, where the scan needs them.

        The scan describes each row given the state before it, which would fix a later one exactly.
        """
        if not isinstance(self.dyn, Transitions):
            return value
        check_ties(self.dyn, value == value)
        if takes_kernels(value, *self.dyn):
            return value
        rows = torch.arange(self.duration, device=value.device)[:, None]
        first = (rows * takes_time(self.dyn)).cummax(-2).values
        first, y, seen = torch.broadcast_tensors(
            first, self._shift(value.double(), -1), value == value
        )
        parts = y.where(seen, 0.0), seen.double()
        total, count = (torch.zeros_like(y).scatter_add(-2, first, x) for x in parts)
        return self._shift(total.where(count < 2, torch.inf).where(count > 0, torch.nan))

    def _filtered_cells(self, data: Tensor) -> tuple[Tensor, Tensor]:
        return super()._filtered_cells(self._untied(pad_missing(data, self.duration)))

    def _simulate(self, noise: Tensor, history: Tensor | None = None) -> Tensor:
        if history is not None and not all_finite(history[..., -self.dyn.lags :, :]):
            history = impute(self.dyn, history.expand(*noise.shape[:-2], -1, -1))
        return simulate(self.dyn, noise, history=history)

    def _fill(self, value: Tensor, sample_shape: Sequence[int]) -> Tensor:
        centred = self._spread(self._shift(self._untied(value), -1))
        if isinstance(self.dyn, Transitions):
            return kalman_sample(self._model(), centred, sample_shape)
        return impute(self.dyn, centred.expand(*sample_shape, *centred.shape))


@value_check
def _check_complete(name: str, value: Tensor) -> None:
    if value.isnan().any():
        raise ValueError(
            f"{name} has NaN cells, which VAR cannot see while torch.compile traces it. Use "
            "LatentVAR(dyn, torch.eye(m), 0.0, duration), the same law, which always expects gaps."
        )
    check_finite(name, value)
