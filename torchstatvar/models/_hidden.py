"""The law of the hidden series, before and after the encoder's factors."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateNormal, Normal, TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from ..maps import Dynamics, cholesky, eye_like
from ..process import (
    LinearGaussian,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    log_likelihood,
    simulate,
)


class Hidden(NamedTuple):
    """The hidden path over some rows: the shared series, and then the states of single series.

    The shared series are a linear map of modes u and a VAR v. What is sampled is u, v and the
    single series' states side by side, which without modes is the path itself.

    Attributes:
        dyn: the ``Dynamics`` of v; or in continuous time its ``Transitions``, whose time axis may
            have length one.
        decays: ``(..., time or 1, count)``, the log coefficient of each state of a single series.
        push: ``(..., time, m)``, the mean of v's shocks in units of their sd; or in continuous
            time, the point that v relaxes towards.
        modes: the dynamics of u. This, like the two above, is None if there are none.
        reading: the map from u and v to the shared series, if there are modes.
    """

    dyn: Any
    decays: Any
    push: Any
    modes: Any = None
    reading: Any = None

    @property
    def sizes(self) -> list[int]:
        """Of u, of v and of the single series' states."""
        own = 0 if self.decays is None else self.decays.shape[-1]
        return [0 if self.modes is None else self.modes.dim, self.dyn.dim, own]

    def read(self, state: Tensor) -> Tensor:
        """The path, from ``(..., time, n)`` states."""
        if self.modes is None:
            return state
        shared, own = state.double().tensor_split([self.reading.shape[1]], -1)  # beyond TF32
        return torch.cat([shared @ self.reading.T, own], -1).to(state.dtype)

    def system(self, w: Tensor) -> LinearGaussian:
        """The states and the older lags of v, seen as ``w[t] @ path[t]`` with unit noise."""
        first, m, count = self.sizes
        seen = w[..., :m] if self.modes is None else w[..., :m].double() @ self.reading
        noise = w.new_ones(1, w.shape[-2], 1)
        system = LinearGaussian.of(self.dyn, seen[..., first:], noise)
        if self.push is not None:
            system = system._replace(drive=pad(self._drive(), (0, system.size - m)))
        if first:
            system = LinearGaussian.of(self.modes, seen[..., :first]).beside(system)
        if not count:
            return system
        # These come last, since the filter takes the gradient of a leading corner as a whole.
        f, q = self.decays.exp().diag_embed(), (-(2 * self.decays).expm1()).diag_embed()
        free = np.eye(count, dtype=bool)
        return system.beside(LinearGaussian(f, q, eye_like(f), w[..., m:], 0 * noise, free=free))

    def _drive(self) -> Tensor:
        """What the push adds to v in each row."""
        if isinstance(self.dyn, Dynamics):
            return self.push.double() @ self.dyn.scales[..., -1, :, :].double().mT
        return self.push - (self.dyn.phi @ self.push.double()[..., None])[..., 0]

    def log_density(self, state: Tensor) -> Tensor:
        """Of a whole path of states. A step of no length adds a constant."""
        (u, v, own), dyn = state.double().split(self.sizes, -1), self.dyn
        if isinstance(dyn, Dynamics):
            if self.push is not None:
                v = v - simulate(dyn, self.push, history=v.new_zeros(dyn.lags, dyn.dim))
            density = log_likelihood(dyn, v)
        else:
            mean = (dyn.phi @ _before(v)[..., None])[..., 0]
            mean = mean if self.push is None else mean + self._drive()
            sigma = dyn.sigma.where(_is_later(v)[..., None], 0.0)
            root = cholesky(sigma + eye_like(sigma) * (sigma == 0))
            density = MultivariateNormal(mean, None, None, root, False).log_prob(v).sum(-1)
        if self.decays is not None:
            variance = -(2 * self.decays).expm1() * _is_later(own)
            sd = (variance + (variance == 0)).sqrt()
            law = Normal(self.decays.exp() * _before(own), sd, validate_args=False)
            density = density + law.log_prob(own).sum((-2, -1))
        return density if self.modes is None else density + log_likelihood(self.modes, u)


def _before(x: Tensor) -> Tensor:
    """The row before each, which for the first is zero."""
    return pad(x, (0, 0, 1, -1))


def _is_later(x: Tensor) -> Tensor:
    """A ``(time, 1)`` mask of the rows after the first."""
    return torch.arange(x.shape[-2], device=x.device)[:, None] > 0


class HiddenPath(TorchDistribution):
    """The law of the states, times the factors ``exp(-|z[t] - w[t] path[t]|^2 / 2)``.

    All the states are smoothed together, since any of them can explain a slow change.

    Args:
        hidden: their dynamics.
        z: ``(batch, time, r)``, with NaN where there is no factor.
        w: ``(batch, time, r, width)``, or ``(1, r, width)``; None for the prior, whose z is NaN.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, hidden: Hidden, z: Tensor, w: Tensor | None) -> None:
        self.hidden, self.z, self.w = hidden, z, w
        self._own_shape = torch.broadcast_shapes(hidden.dyn.batch_shape, z.shape[:1])
        event_shape = torch.Size([z.shape[1], sum(hidden.sizes)])
        super().__init__(self._own_shape, event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "HiddenPath":
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @lazy_property
    def _system(self) -> LinearGaussian:
        width = sum(self.hidden.sizes[1:])
        return self.hidden.system(self.z.new_zeros(1, 1, width) if self.w is None else self.w)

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
        """Without the older lags of v."""
        first, m, count = self.hidden.sizes
        kept = states[..., : first + m]
        return (torch.cat([kept, states[..., -count:]], -1) if count else kept).to(self.z.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        density, z = self.hidden.log_density(value), self.z
        if self.w is not None:
            path = self.hidden.read(value.double())
            errors = z.nan_to_num() - torch.einsum("...ij,...j->...i", self.w.double(), path)
            squares = ((z == z) * (errors.square() + math.log(2 * math.pi))).sum((-2, -1))
            density = density - squares / 2 - kalman_log_likelihood(self._system, z)
        return density.to(value.dtype)
