"""The law of a stretch of a stationary VAR."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from .._checks import broadcast_batches, check_count, check_finite, check_tensor, value_check
from ..maps._dynamics import Dynamics, check_dynamics
from ..process import log_likelihood, simulate

_check_finite = value_check(check_finite)


class VAR(TorchDistribution):
    """``duration`` consecutive rows of a stationary VAR(p), as one ``(duration, m)`` event::

        x[:p] ~ the stationary law
        for t in range(p, duration):
            x[t] = phi[0] @ x[t-1] + ... + phi[p-1] @ x[t-p] + Normal(0, sigma)
        y = loc + x

    Args:
        dyn: the dynamics, from :func:`~torchstatvar.to_var`, a layer or a prior.
        duration: the number of rows, which may be below p.
        loc: the mean: ``(m,)``, or ``(..., duration, m)`` or ``(..., 1, m)``. A batch of constant
            means needs that axis of length one, ``loc[..., None, :]``.

    >>> import torchstatvar as tsv
    >>> law = VAR(tsv.to_var(torch.zeros(2, 3, 3), torch.eye(3)), duration=10)
    >>> law.log_prob(law.rsample((4,))).shape
    torch.Size([4])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        dyn: Dynamics,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_dynamics(dyn)
        check_count("duration", duration)
        batch, event = dyn.batch_shape, torch.Size((duration, dyn.dim))
        if loc is not None:
            check_tensor("loc", loc)
            if any(
                n not in (1, size) for n, size in zip(loc.shape[::-1], event[::-1], strict=False)
            ):
                raise ValueError(
                    f"loc must have shape ({dyn.dim},), (..., 1, {dyn.dim}) or "
                    f"(..., {duration}, {dyn.dim}), not {tuple(loc.shape)}. "
                    "For a batch of constant means, pass loc[..., None, :]."
                )
            batch = broadcast_batches(dyn=batch, loc=loc.shape[:-2])
        self.dyn, self.loc = dyn, loc
        super().__init__(batch, event, validate_args=validate_args)
        if loc is not None and self._validate_args:
            _check_finite("loc", loc)

    @property
    def duration(self) -> int:
        """The number of rows."""
        return self.event_shape[0]

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "VAR":
        new = self._get_checked_instance(VAR, _instance)
        new.dyn, new.loc = self.dyn, self.loc
        batch = broadcast_batches(old=self.batch_shape, new=torch.Size(batch_shape))
        super(VAR, new).__init__(batch, self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        path = simulate(self.dyn, self.dyn.phi.new_empty(shape).normal_())
        return path if self.loc is None else path + self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        check_tensor("value", value)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.duration}, {self.dyn.dim}), that is "
                f"(..., duration, m), not {tuple(value.shape)}."
            )
        if self._validate_args:
            _check_finite("value", value)
        total = log_likelihood(self.dyn, value if self.loc is None else value - self.loc)
        batch = broadcast_batches(value=total.shape, distribution=self.batch_shape)
        return total if total.shape == batch else total.expand(batch)

    @property
    def mean(self) -> Tensor:
        mean = self.dyn.phi.new_zeros(()) if self.loc is None else self.loc
        return mean.expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        diagonal = self.dyn.gamma0.diagonal(dim1=-2, dim2=-1)
        return diagonal[..., None, :].expand(self._extended_shape())
