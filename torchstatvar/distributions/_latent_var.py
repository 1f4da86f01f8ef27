"""A stationary VAR seen through a linear map and Gaussian noise."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._checks import check_finite, check_tensor, is_symmetric, result_dtype, value_check
from .._device import checks_are_deferred, defer, reads_freely
from .._dispatch import is_transformed
from ..maps import Dynamics, check_dynamics, eye_like
from ..process import kalman_filter, kalman_log_likelihood, kalman_smoother, simulate
from ..process.definitions import Moments, StateSpace, check_semidefinite, is_readable, times_root
from ._observed import Observed
from ._posterior import PathPosterior

_check_finite = value_check(check_finite)
_check_semidefinite = value_check(check_semidefinite)


class LatentVAR(Observed):
    """``duration`` rows of k series that a hidden stationary VAR(p) drives, as one event::

        x ~ VAR(dyn, duration)
        for t in range(duration):
            y[t] = loc + obs_matrix @ x[t] + Normal(0, obs_cov)

    The path x is integrated out exactly, and so is any cell of a value that is NaN.

    Args:
        dyn: the dynamics of the m hidden series.
        obs_matrix: ``(..., k, m)``.
        obs_cov: the ``(..., k, k)`` variance of the noise, which may be singular. A ``(k,)``
            vector or one number, zero included, is its diagonal, and then the cost is linear in k.
        duration: the number of rows.
        loc: the mean: ``(k,)``, or ``(..., duration, k)`` or ``(..., 1, k)``.
        diagonal: whether ``obs_cov`` is ``(..., k)``; needed only for a batch of diagonals.
        time_varying: whether ``obs_cov`` has a time axis after its batch axes: it is then
            ``(..., duration, k, k)``, or ``(..., duration, k)`` if diagonal.
        validate_args: whether to examine the parameters' values; by default, as Pyro does. On a
            GPU, those that are being trained are examined when the law is used, in one wait.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(2, 3, 3), torch.eye(3))
    >>> law = LatentVAR(dyn, torch.randn(5, 3), torch.ones(5), duration=10)
    >>> y = law.sample((4,))
    >>> y[:, 3:6] = torch.nan
    >>> law.log_prob(y).shape, law.smooth(y).mean.shape, law.posterior(y).rsample((2,)).shape
    (torch.Size([4]), torch.Size([4, 10, 3]), torch.Size([2, 4, 10, 3]))
    """

    _tensors: ClassVar[dict[str, int]] = {"loc": 2, "obs_matrix": 2, "_obs_cov": 3}
    _unchecked = False  # whether the parameters have yet to be validated

    def __init__(
        self,
        dyn: Dynamics,
        obs_matrix: Tensor,
        obs_cov: Tensor | float,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
        *,
        diagonal: bool = False,
        time_varying: bool = False,
    ) -> None:
        check_dynamics(dyn)
        check_tensor("obs_matrix", obs_matrix)
        if obs_matrix.dim() < 2 or obs_matrix.shape[-1] != dyn.dim or not obs_matrix.shape[-2]:
            raise ValueError(
                f"obs_matrix must have shape (..., k, {dyn.dim}), with one row an observed series "
                f"and one column a hidden one, not {tuple(obs_matrix.shape)}."
            )
        if isinstance(obs_cov, int | float | np.number):
            obs_cov = dyn.phi.new_full((), float(obs_cov))
        k = obs_matrix.shape[-2]
        self.dyn, self.obs_matrix, self.loc = dyn, obs_matrix, loc
        self._obs_cov = noise = _with_every_axis(obs_cov, duration, k, diagonal, time_varying)
        batches = {"obs_matrix": obs_matrix.shape[:-2], "obs_cov": noise.shape[:-3]}
        self._set_up(duration, k, validate_args, dyn=dyn.batch_shape, **batches)

    def _validate_parameters(self) -> None:
        """On a device, a law that is being trained waits once, when it is used, and not here.

        In a training step it does not wait at all: its verdict joins the step's one flag.
        """
        if checks_are_deferred() and not is_transformed():
            return defer(self._is_valid())
        trained = any(x.requires_grad for x in (self.dyn.phi, *self._parameters()))
        waits = not reads_freely(self.obs_matrix.device) and is_readable(self.obs_matrix)
        self._unchecked = True
        if not (trained and waits and torch.is_grad_enabled() and not is_transformed()):
            self._check_parameters()

    def _parameters(self) -> tuple[Tensor, ...]:
        return self.obs_matrix, self._obs_cov, *(() if self.loc is None else (self.loc,))

    def _check_parameters(self) -> None:
        if self._unchecked:
            super()._validate_parameters()
            _check_finite("obs_matrix", self.obs_matrix)
            _check_semidefinite("obs_cov", self._obs_cov)
            self._unchecked = False

    @torch.no_grad()
    def _is_ordinary(self, cov: Tensor, *results: Tensor) -> Tensor:
        """One boolean, which clears the parameters and what they gave, unless noise is singular."""
        finite = torch.stack([x.sum() for x in (*results, *self._parameters())]).sum().isfinite()
        if cov.shape[-1] == 1:
            return finite & (cov >= 0).all()
        return finite & (is_symmetric(cov) & (torch.linalg.cholesky_ex(cov).info == 0)).all()

    @torch.no_grad()
    def _is_valid(self) -> Tensor:
        """The same, with the room for rounding that ``check_semidefinite`` gives to the noise."""
        cov = self._obs_cov.double()
        if cov.shape[-1] == 1:
            return self._is_ordinary(cov)
        room = 1e-6 * torch.linalg.matrix_norm(cov, keepdim=True) + torch.finfo(cov.dtype).tiny
        return self._is_ordinary(cov + room * eye_like(cov)) & (cov.diagonal(0, -2, -1) >= 0).all()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws of the observed series.

        Args:
            sample_shape: the leading axes of the draws.

        Returns:
            ``(*sample_shape, *batch_shape, duration, k)``.
        """
        self._check_parameters()
        shape = self._extended_shape(torch.Size(sample_shape))
        path = simulate(self.dyn, self._noise((*shape[:-1], self.dyn.dim)))
        signal, noise = self._observe(path)
        return (signal + noise).to(self._dtype())

    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log density of the observed cells.

        Args:
            value: ``(..., duration, k)`` rows, with NaN where a cell was not observed.

        Returns:
            ``(...)``: the value's batch shape and the law's, broadcast.
        """
        self._check_scored(value)
        total = None
        if self._unchecked and is_readable(value) and not is_transformed():
            total = kalman_log_likelihood(self._unchecked_space(), value, loc=self.loc, check=False)
        if total is None or not self._is_ordinary(self._obs_cov, total):  # then name any fault
            model, check = self._state_space(), self._validate_args
            total = kalman_log_likelihood(model, value, loc=self.loc, check=check)
        return self._spread(total.to(self._dtype(value)))

    def filter(self, value: Tensor) -> Moments:
        """The moments of each ``x[t]`` given ``value[:t+1]``.

        Args:
            value: ``(..., duration, k)`` rows, with NaN where a cell was not observed.

        Returns:
            ``mean``, ``(..., duration, m)``, and ``cov``, ``(..., duration, m, m)``.
        """
        return self._moments(kalman_filter, value)

    def smooth(self, value: Tensor) -> Moments:
        """The moments of each ``x[t]`` given all of ``value``.

        Args:
            value: ``(..., duration, k)`` rows, with NaN where a cell was not observed.

        Returns:
            ``mean``, ``(..., duration, m)``, and ``cov``, ``(..., duration, m, m)``.
        """
        return self._moments(kalman_smoother, value)

    def posterior(self, value: Tensor) -> PathPosterior:
        """The joint law of the hidden path given ``value``.

        Args:
            value: ``(..., duration, k)`` rows, with NaN where a cell was not observed.

        Returns:
            A distribution of ``(duration, m)`` events, with ``rsample``.
        """
        self._check_event("value", value)
        self._check_parameters()
        loads = self.obs_matrix[..., None, :, :]
        law = PathPosterior(self.dyn, loads, self._obs_cov, value, self.loc)
        return law.expand(self.batch_shape)

    def impute(self, value: Tensor, sample_shape: Sequence[int] = ()) -> Tensor:
        """``value`` with its NaN cells drawn jointly, noise included, given all the others.

        Args:
            value: ``(..., duration, k)`` rows, with NaN where a cell was not observed.
            sample_shape: the leading axes of the draws.

        Returns:
            ``(*sample_shape, ..., duration, k)``.
        """
        signal, noise = self._observe(self.posterior(value).rsample(sample_shape))
        seen, cov = value == value, self._obs_cov.double()
        if cov.shape[-1] > 1:  # the noise of a row's observed cells tells of that of the others
            surprise = torch.where(seen, value - signal - noise, 0.0)[..., None]
            inverse = torch.linalg.pinv(cov * seen[..., None] * seen[..., None, :], hermitian=True)
            noise = noise + (cov @ inverse @ surprise)[..., 0]
        return torch.where(seen, value, signal + noise).to(self._dtype(value))

    @property
    def variance(self) -> Tensor:
        """That of each cell, ``(*batch_shape, duration, k)``."""
        self._check_parameters()
        loads, cov = self.obs_matrix.double(), self._obs_cov
        signal = (loads @ self.dyn.gamma0.double() * loads).sum(-1)[..., None, :]
        noise = cov[..., 0] if cov.shape[-1] == 1 else cov.diagonal(dim1=-2, dim2=-1)
        return (signal + noise).to(self._dtype()).expand(self._extended_shape())

    def _state_space(self) -> StateSpace:
        self._check_parameters()
        return self._unchecked_space()

    def _unchecked_space(self) -> StateSpace:
        return StateSpace.of(self.dyn, self.obs_matrix[..., None, :, :], self._obs_cov)

    def _dtype(self, *others: Tensor) -> torch.dtype:
        return result_dtype(self.dyn.phi, *self._parameters(), *others)

    def _observe(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the series given a path, and a draw of their noise, in float64."""
        signal = self._shift(path.double() @ self.obs_matrix.double().mT)
        return signal, times_root(self._obs_cov.double(), torch.randn_like(signal))

    def _moments(self, infer: Callable[..., Moments], value: Tensor) -> Moments:
        self._check_event("value", value)
        mean, cov = infer(self._state_space(), value, loc=self.loc)
        m, dtype = self.dyn.dim, self._dtype(value)
        return Moments(
            self._spread(mean[..., :m].to(dtype), 2), self._spread(cov[..., :m, :m].to(dtype), 3)
        )


def _with_every_axis(
    cov: Tensor, duration: int, k: int, diagonal: bool, time_varying: bool
) -> Tensor:
    """``obs_cov`` as a ``StateSpace`` holds it: ``(..., duration or 1, k, k or 1)``."""
    check_tensor("obs_cov", cov)
    diagonal = diagonal or cov.dim() <= 1 + time_varying
    given = cov.shape
    if diagonal and given[-1:] in ((), (1,)):
        cov = cov.expand(*given[:-1], k)
    event = (duration,) * time_varying + (k,) * (2 - diagonal)
    if cov.shape[-len(event) :] != event:
        raise ValueError(
            f"obs_cov must have shape (..., {', '.join(map(str, event))}), not {tuple(given)}. "
            "Say diagonal=True for a batch of diagonals, and time_varying=True for a time axis."
        )
    cov = cov[..., None] if diagonal else cov
    return cov if time_varying else cov[..., None, :, :]
