"""A stationary VAR seen through a linear map and Gaussian noise."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal
from torch.nn.functional import pad

from .._checks import check_tensor, is_symmetric, value_check
from .._device import checks_are_deferred, defer, needs_no_sync
from .._dispatch import is_transformed
from ..maps import Dynamics, Transitions, check_steps_or_dynamics, eye_like
from ..process import (
    LinearGaussian,
    Moments,
    check_semidefinite,
    is_readable,
    kalman_filter,
    kalman_log_likelihood,
    kalman_smoother,
    simulate,
    times_root,
)
from ._observed import Observed, batch_of_rows, cell_variances, check_finite_values, check_ties
from ._posterior import PathPosterior

_check_semidefinite = value_check(check_semidefinite)


class LatentVAR(Observed):
    """``duration`` rows of k series that a hidden stationary VAR(p) drives, as one event::

        x ~ VAR(dyn, duration)
        for t in range(duration):
            y[t] = loc + obs_matrix @ x[t] + Normal(0, obs_cov)

    The path x is integrated out exactly, and so is any cell of a value that is NaN.

    Args:
        dyn: the dynamics of the m hidden series, or their :class:`~torchstatvar.Transitions`, one
            for each row.
        obs_matrix: ``(..., k, m)``.
        obs_cov: the ``(..., k, k)`` variance of the noise, which may be singular. A ``(k,)``
            vector or one number, zero included, is its diagonal, and then the cost is linear in k.
        duration: the number of rows.
        loc: the mean: ``(k,)``, or ``(..., duration, k)`` or ``(..., 1, k)``.
        diagonal: whether ``obs_cov`` is ``(..., k)``; needed only for a batch of diagonals.
        time_varying: whether ``obs_cov`` has a time axis after its batch axes: it is then
            ``(..., duration, k, k)``, or ``(..., duration, k)`` if diagonal.
        drive: what is added to each ``x[t]``, the first included, and is then carried on by the
            dynamics: ``(m,)``, or ``(..., duration, m)`` or ``(..., 1, m)``.
        initial: the law of ``x[0]`` before its drive, in place of the stationary one: a ``Normal``
            or a ``MultivariateNormal``, or a pair of a ``(..., m)`` mean and a ``(..., m, m)``
            variance, which may be singular. With p lags it is of p m numbers: ``x[0]``, and then
            the rows before it, the newest first.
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

    _tensors: ClassVar = {
        "loc": 2,
        "obs_matrix": 2,
        "_obs_cov": 3,
        "drive": 2,
        "_initial_mean": 1,
        "_initial_cov": 2,
    }
    _continues_as_gaps = True
    drive: Tensor | None = None
    _initial_mean: Tensor | None = None
    _initial_cov: Tensor | None = None
    _unchecked = False  # whether the parameters have yet to be validated

    def __init__(
        self,
        dyn: Dynamics | Transitions,
        obs_matrix: Tensor,
        obs_cov: Tensor | float,
        duration: int,
        loc: Tensor | None = None,
        validate_args: bool | None = None,
        *,
        diagonal: bool = False,
        time_varying: bool = False,
        drive: Tensor | None = None,
        initial: Distribution | tuple[Tensor, Tensor] | None = None,
    ) -> None:
        check_steps_or_dynamics(dyn, duration)
        check_tensor("obs_matrix", obs_matrix)
        if obs_matrix.dim() < 2 or obs_matrix.shape[-1] != dyn.dim or not obs_matrix.shape[-2]:
            raise ValueError(
                f"obs_matrix must have shape (..., k, {dyn.dim}), with one row an observed series "
                f"and one column a hidden one, not {tuple(obs_matrix.shape)}."
            )
        if isinstance(obs_cov, numbers.Real):
            obs_cov = dyn.phi.new_full((), float(obs_cov))
        self.obs_matrix, k = obs_matrix, obs_matrix.shape[-2]
        self._obs_cov = noise = _with_every_axis(obs_cov, duration, k, diagonal, time_varying)
        batches = {"obs_matrix": obs_matrix.shape[:-2], "obs_cov": noise.shape[:-3]}
        if drive is not None:
            self.drive, batches["drive"] = drive, batch_of_rows("drive", drive, duration, dyn.dim)
        if initial is not None:
            states = dyn.dim * (dyn.lags if isinstance(dyn, Dynamics) else 1)
            self._initial_mean, self._initial_cov = mean, cov = _as_moments(initial, states)
            batches |= {"the initial mean": mean.shape[:-1], "its variance": cov.shape[:-2]}
        self._set_up(dyn, duration, loc, k, validate_args, **batches)

    def _validate_parameters(self) -> None:
        """On a device, a law that is being trained waits once, when it is used, and not here.

        In a training step it does not wait at all: its verdict joins the step's one flag.
        """
        if checks_are_deferred() and not is_transformed():
            return defer(self._is_valid())
        self._unchecked = True
        trained = any(x.requires_grad for x in (self.dyn.phi, *self._parameters().values()))
        if needs_no_sync(self.obs_matrix.device) or not (trained and _can_read(self.obs_matrix)):
            self._check_parameters()

    def _check_parameters(self) -> None:
        if self._unchecked:
            for name, x in self._parameters().items():
                check = _check_semidefinite if name.endswith("cov") else check_finite_values
                check(name.lstrip("_"), x)
            self._unchecked = False

    @torch.no_grad()
    def _is_valid(self, *results: Tensor) -> Tensor:
        """One boolean: whether the parameters pass their checks, and gave finite results."""
        sums = torch.stack([x.sum() for x in (*results, *self._parameters().values())])
        valid = sums.sum().isfinite() & _is_semidefinite(self._obs_cov)
        return valid if self._initial_cov is None else valid & _is_semidefinite(self._initial_cov)

    def _model(self, *, checked: bool = True) -> LinearGaussian:
        if checked:
            self._check_parameters()
        model = LinearGaussian.of(self.dyn, self.obs_matrix.unsqueeze(-3), self._obs_cov)
        if self.drive is not None:
            drive, m = torch.atleast_2d(self.drive), self.dyn.dim
            drive = pad(drive.expand(*drive.shape[:-1], m), (0, model.size - m))
            model = model._replace(drive=drive)
        if self._initial_cov is not None:
            model = model._replace(initial_mean=self._initial_mean, initial_cov=self._initial_cov)
        return model

    @property
    def _is_stationary(self) -> bool:
        return self.drive is None and self._initial_cov is None

    def _check_event(self, value: Tensor) -> None:
        super()._check_event(value)
        if isinstance(self.dyn, Transitions):
            cov = self._obs_cov
            noise = cov[..., 0] if cov.shape[-1] == 1 else cov.diagonal(0, -2, -1)
            check_ties(self.dyn, (value == value) & (noise == 0))

    def _log_prob(self, value: Tensor) -> Tensor:
        if self._unchecked and _can_read(value):
            model = self._model(checked=False)
            total = kalman_log_likelihood(model, value, loc=self.loc, check=False)
            if self._is_valid(total):  # or else the checks below name the fault
                return total.to(self._dtype(value))
        total = kalman_log_likelihood(self._model(), value, loc=self.loc, check=self._validate_args)
        return total.to(self._dtype(value))

    def _observe(self, path: Tensor) -> Tensor:
        """A draw of the zero-mean series given a hidden path, in float64."""
        signal = path.double() @ self.obs_matrix.double().mT
        return signal + times_root(self._obs_cov.double(), torch.randn_like(signal))

    def _simulate(self, noise: Tensor, history: Tensor | None = None) -> Tensor:
        self._check_parameters()
        if self._is_stationary:
            return self._observe(simulate(self.dyn, noise))
        nothing = noise.new_full(self.event_shape, torch.nan)
        draws = noise.shape[: -2 - len(self.batch_shape)]
        return self._observe(self.posterior(nothing).rsample(draws))

    def _fill(self, value: Tensor, sample_shape: Sequence[int]) -> Tensor:
        drawn = self._observe(self.posterior(value).rsample(sample_shape))
        seen, cov = (value == value)[..., None], self._obs_cov.double()
        if cov.shape[-1] == 1:
            return drawn
        # The noise of a row's observed cells tells of that of the others.
        surprise = torch.where(seen, self._shift(value - drawn, -1)[..., None], 0.0)
        inverse = torch.linalg.pinv(cov * seen * seen.mT, hermitian=True)
        return drawn + (cov @ inverse @ surprise)[..., 0]

    def _prior_cells(self) -> list[Tensor]:
        both = self._filtered_cells(self.obs_matrix.new_empty(0, self.event_shape[1]))
        return [x.to(self._dtype()).expand(self.shape()) for x in both]

    @property
    def mean(self) -> Tensor:
        """The mean of each cell, ``(*batch_shape, duration, k)``."""
        return super().mean if self._is_stationary else self._prior_cells()[0]

    @property
    def variance(self) -> Tensor:
        """The variance of each cell, with its noise, ``(*batch_shape, duration, k)``."""
        if self._initial_cov is not None:
            return self._prior_cells()[1]
        model = self._model()
        variances = cell_variances(model, model.initial_cov.unsqueeze(-3))
        return variances.to(self._dtype()).expand(self.shape())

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
        self._check_event(value)
        model, dtype = self._model(), self._dtype(value)
        law = PathPosterior(self.dyn, model, value, self.loc, dtype, self._is_stationary)
        return law.expand(self.batch_shape)

    def _moments(self, infer: Callable[..., Moments], value: Tensor) -> Moments:
        self._check_event(value)
        mean, cov = infer(self._model(), value, loc=self.loc)
        m, dtype = self.dyn.dim, self._dtype(value)
        mean, cov = mean[..., :m].to(dtype), cov[..., :m, :m].to(dtype)
        return Moments(self._spread(mean), self._spread(cov, 3))


def _is_semidefinite(cov: Tensor) -> Tensor:
    """One boolean, with the room for rounding that ``check_semidefinite`` gives."""
    if (cov := cov.double()).shape[-1] == 1:
        return (cov >= 0).all()
    room = 1e-6 * torch.linalg.matrix_norm(cov, keepdim=True) + torch.finfo(cov.dtype).tiny
    definite = torch.linalg.cholesky_ex(cov + room * eye_like(cov)).info == 0
    return (definite & is_symmetric(cov)).all() & (cov.diagonal(0, -2, -1) >= 0).all()


def _as_moments(initial: Any, states: int) -> tuple[Tensor, Tensor]:
    """The ``(..., states)`` mean and the variance of the first state."""
    law = initial.base_dist if isinstance(initial, Independent) else initial
    if isinstance(law, Normal):
        mean, variance = (
            x.expand(*x.shape[:-1], states) if x.shape[-1:] in ((), (1,)) else x
            for x in (law.mean, law.variance)
        )
        law = mean, variance.diag_embed()
    elif isinstance(law, MultivariateNormal):
        law = law.mean, law.covariance_matrix
    if not (isinstance(law, tuple | list) and len(law) == 2):
        raise TypeError(
            "initial must be a Normal, a MultivariateNormal or a pair (mean, variance), not "
            f"{type(law).__name__}. For a known start, give a variance of zeros."
        )
    mean, cov = law
    check_tensor("initial_mean", mean)
    check_tensor("initial_cov", cov)
    if mean.shape[-1:] != (states,) or cov.shape[-2:] != (states, states):
        raise ValueError(
            f"initial must be the law of {states} numbers, one for each hidden series and lag, but "
            f"its mean has shape {tuple(mean.shape)} and its variance {tuple(cov.shape)}."
        )
    return mean, cov


def _can_read(x: Tensor) -> bool:
    return is_readable(x) and not is_transformed()


def _with_every_axis(cov: Any, duration: int, k: int, diagonal: bool, time_varying: bool) -> Tensor:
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
