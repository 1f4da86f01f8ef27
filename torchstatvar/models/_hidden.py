"""The law of the hidden series, before and after the encoder's factors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions import VAR, PathPosterior
from ..maps import Dynamics
from ..process import StateSpace, kalman_log_likelihood, kalman_sample, log_likelihood, simulate


class Hidden(NamedTuple):
    """The hidden series x, as a linear map of modes u and a VAR v about its ``mean``.

    What is sampled is the state: u and v side by side. Without modes, that is x. Any levels of
    single series count among the modes, and come first in both u and x.

    Attributes:
        dyn: of v.
        modes: the dynamics of u, if there are any.
        reading: ``(m, size)``, that map.
        mean: ``(..., time, m)``, what the covariates have driven into the VAR, if they do.
    """

    dyn: Dynamics
    modes: Dynamics | None = None
    reading: Tensor | None = None
    mean: Tensor | None = None

    def driven(self, push: Tensor | None) -> "Hidden":
        """Over the next rows, whose shocks have the mean ``push``, in units of their own sd."""
        if push is None:
            return self
        rest = push.new_zeros(self.dyn.lags, self.dyn.dim)
        if self.mean is not None:
            rest = torch.cat([rest.expand(*self.mean.shape[:-2], -1, -1), self.mean], -2)
        return self._replace(mean=simulate(self.dyn, push, history=rest))

    def shifted(self, state: Tensor, sign: int = 1) -> Tensor:
        """States about zero, moved to be about their mean; or back, if ``sign`` is -1."""
        if self.mean is None:
            return state
        return state + sign * pad(self.mean, (self.size - self.dyn.dim, 0))

    def path(self, state: Tensor) -> Tensor:
        """x, from ``(..., time, size)`` states."""
        if self.reading is None:
            return state
        return (state.double() @ self.reading.T.double()).to(state.dtype)  # out of TF32's reach

    @property
    def driven_path(self) -> Tensor:
        """The mean of x, where covariates drive it."""
        assert self.mean is not None
        return self.path(pad(self.mean, (self.size - self.dyn.dim, 0)))

    def log_density(self, state: Tensor) -> Tensor:
        """Of a whole path of states."""
        state = self.shifted(state, -1)
        if self.modes is None:
            return log_likelihood(self.dyn, state)
        u, v = state.split([self.modes.dim, self.dyn.dim], -1)
        return log_likelihood(self.modes, u) + log_likelihood(self.dyn, v)

    def system(self, w: Tensor) -> StateSpace:
        """The state and its older lags, seen as ``w[t] @ x[t]`` with noise of unit variance."""
        var = StateSpace.of(self.dyn, w, w.new_ones(1, w.shape[-2], 1))
        if self.modes is None or self.reading is None:
            return var
        count, size = self.modes.dim, var.transition.shape[-1]
        blocks = [
            pad(first, (0, size, 0, size)) + pad(second, (count, 0, count, 0))
            for first, second in zip(StateSpace.of(self.modes)[:3], var[:3], strict=True)
        ]
        seen = pad(w @ self.reading.to(w.dtype), (0, size - self.dyn.dim))
        return StateSpace._make([*blocks, seen, var.obs_cov])

    def centred(self, z: Tensor, w: Tensor) -> Tensor:
        """The factors' z, as views of the state about zero."""
        return z if self.mean is None else z - (w * self.driven_path[..., None, :]).sum(-1)

    def prior(self, duration: int) -> VAR:
        """The law of the states."""
        return _Prior(self, duration)

    def posterior(self, z: Tensor, w: Tensor) -> PathPosterior:
        """That law times the factors ``exp(-|z[t] - w[t] x[t]|^2 / 2)``."""
        if self.modes is None and self.mean is None:
            return PathPosterior(self.dyn, w, z.new_ones(1, z.shape[-1], 1), z)
        return _Posterior(self, z, w)

    @property
    def size(self) -> int:
        """Of the state."""
        return self.dyn.dim + (0 if self.modes is None else self.modes.dim)


class _Prior(VAR):
    """The law of a path that was drawn whole, and so need not be searched for gaps."""

    def __init__(self, hidden: Hidden, duration: int) -> None:
        self.hidden, self.dyn, self.loc = hidden, hidden.dyn, None
        driven = () if hidden.mean is None else hidden.mean.shape[:-2]
        self._set_up(duration, hidden.size, False, dyn=self.dyn.batch_shape, drive=driven)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self._noise(self._extended_shape(torch.Size(sample_shape)))
        parts = [x for x in (self.hidden.modes, self.dyn) if x is not None]
        shocks = noise.split([x.dim for x in parts], -1)
        return self.hidden.shifted(torch.cat(list(map(simulate, parts, shocks)), -1).to(noise))

    def log_prob(self, value: Tensor) -> Tensor:
        self._check_scored(value)
        return self._spread(self.hidden.log_density(value))


class _Posterior(PathPosterior):
    """The modes and the VAR are smoothed together, since either can explain a slow change."""

    def __init__(self, hidden: Hidden, z: Tensor, w: Tensor) -> None:
        of_var, noise = w[..., -hidden.dyn.dim :], z.new_ones(1, z.shape[-1], 1)
        super().__init__(hidden.dyn, of_var, noise, hidden.centred(z, w))
        self.hidden, self.obs_matrix, self._model = hidden, w, hidden.system(w)
        self._own_shape = self.batch_shape
        self._set_up(self.duration, hidden.size, False, own=self._own_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        added = len(self.batch_shape) - len(self._own_shape)
        z = self.y.expand(*self.batch_shape[added:], -1, -1)
        draws = (*sample_shape, *self.batch_shape[:added])
        states = kalman_sample(self._model, z, draws, definite=True)
        return self.hidden.shifted(self._newest(states))

    def log_prob(self, value: Tensor) -> Tensor:
        self._check_scored(value)
        fit = self._log_fit(self.hidden.path(self.hidden.shifted(value.double(), -1)))
        evidence = kalman_log_likelihood(self._model, self.y)
        return self._spread(self.hidden.log_density(value) + fit - evidence)

    @property
    def mean(self) -> Tensor:
        return self.hidden.shifted(super().mean)

    def _newest(self, states: Tensor) -> Tensor:
        return self._spread(states[..., : self.hidden.size].to(self._dtype), 2)
