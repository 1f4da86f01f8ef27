"""The law of the hidden series, before and after the encoder's factors."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from ..maps import Dynamics
from ..process import (
    LinearGaussian,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    log_likelihood,
    simulate,
)


class Hidden(NamedTuple):
    """The hidden series x, as a linear map of modes u and a VAR v.

    What is sampled is the state: u and v side by side. Without modes, that is x. Any levels of
    single series count among the modes, and come first in both u and x.

    Attributes:
        dyn: of v.
        modes: the dynamics of u, if there are any.
        reading: the map from the state to x, if there are.
    """

    dyn: Dynamics
    modes: Any = None
    reading: Any = None

    @property
    def first(self) -> int:
        """Where v begins in the state."""
        return 0 if self.modes is None else self.modes.dim

    def read(self, state: Tensor) -> Tensor:
        """x, from ``(..., time, n)`` states, with or without the older lags of v."""
        state = state[..., : self.first + self.dyn.dim]
        if self.modes is None:
            return state
        return (state.double() @ self.reading.T).to(state.dtype)  # out of TF32's reach

    def system(self, w: Tensor, push: Tensor | None) -> LinearGaussian:
        """The state and its older lags, seen as ``w[t] @ x[t]`` with noise of unit variance.

        ``push`` is the ``(..., time, m)`` mean of the VAR's shocks, in units of their own sd.
        """
        seen = w if self.modes is None else w.double() @ self.reading
        system = LinearGaussian.of(self.dyn, seen[..., self.first :], w.new_ones(1, w.shape[-2], 1))
        if push is not None:
            drive = push.double() @ self.dyn.scales[..., -1, :, :].double().mT
            system = system._replace(drive=pad(drive, (0, system.size - self.dyn.dim)))
        if self.modes is None:
            return system
        return LinearGaussian.of(self.modes, seen[..., : self.first]).beside(system)

    def log_density(self, state: Tensor, push: Tensor | None) -> Tensor:
        """Of a whole path of states."""
        u, v = state.double().tensor_split([self.first], -1)
        if push is not None:
            v = v - simulate(self.dyn, push, history=push.new_zeros(self.dyn.lags, self.dyn.dim))
        density = log_likelihood(self.dyn, v)
        return density if self.modes is None else density + log_likelihood(self.modes, u)


class HiddenPath(TorchDistribution):
    """The law of the states, times the factors ``exp(-|z[t] - w[t] x[t]|^2 / 2)``.

    The modes and the VAR are smoothed together, since either can explain a slow change.

    Args:
        hidden: their dynamics.
        push: as in :meth:`Hidden.system`.
        z: ``(batch, time, r)``, with NaN in the rows that have no factor.
        w: ``(batch, time, r, width)``; or None for the prior, whose z is all NaN.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, hidden: Hidden, push: Tensor | None, z: Tensor, w: Tensor | None) -> None:
        self.hidden, self.push, self.z, self.w = hidden, push, z, w
        self._own_shape = torch.broadcast_shapes(hidden.dyn.batch_shape, z.shape[:1])
        event_shape = torch.Size([z.shape[1], hidden.first + hidden.dyn.dim])
        super().__init__(self._own_shape, event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "HiddenPath":
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @lazy_property
    def _system(self) -> LinearGaussian:
        hidden, w = self.hidden, self.w
        if w is None:
            w = torch.zeros_like(hidden.read(self.z.new_empty(1, 1, self.event_shape[1])))
        return hidden.system(w, self.push)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Leading axes that only ``expand`` added are more draws, which share one pass of variances.
        added = len(self.batch_shape) - len(self._own_shape)
        z = self.z.expand(*self.batch_shape[added:], -1, -1)
        draws = (*sample_shape, *self.batch_shape[:added])
        return self._newest(kalman_sample(self._system, z, draws, definite=True))

    @property
    def mean(self) -> Tensor:
        return self._newest(kalman_smoother(self._system, self.z).mean).expand(self.shape())

    def _newest(self, states: Tensor) -> Tensor:
        return states[..., : self.event_shape[1]].to(self.z.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        density, z = self.hidden.log_density(value, self.push), self.z
        if self.w is not None:
            errors = (
                z.nan_to_num()
                - (self.w.double() @ self.hidden.read(value.double())[..., None])[..., 0]
            )
            squares = ((z == z) * (errors.square() + math.log(2 * math.pi))).sum((-2, -1))
            density = density - squares / 2 - kalman_log_likelihood(self._system, z)
        return density.to(value.dtype)
