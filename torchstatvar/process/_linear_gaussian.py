"""The one state-space form, which the Kalman filter takes, and its public special case."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import broadcast_batches, check_tensor
from .._dispatch import batch_shapes
from ..maps import (
    Dynamics,
    Transitions,
    VARMADynamics,
    check_dynamics,
    check_varma,
    companion,
    eye_like,
    side_by_side,
    state_form,
)

AXES = {
    "y": "t k",
    "transition": "t|1 n n",
    "noise_cov": "t|1 n n",
    "initial_cov": "n n",
    "obs_matrix": "t|1 k n",
    "obs_cov": "t|1 k k|1",
    "initial_mean": "n",
    "drive": "t|1 n",
}
_CONSTANT_AXES = AXES | {"transition": "n n", "noise_cov": "n n"}


class StateSpace(NamedTuple):
    """A zero-mean linear Gaussian model of n states and k series.

    ::

        x[0] ~ Normal(0, initial_cov)
        x[t] = transition @ x[t-1] + Normal(0, noise_cov)
        y[t] = obs_matrix[t] @ x[t] + Normal(0, obs_cov[t])

    Any variance may be singular, so long as the observed cells of ``y[t]`` have a density given
    ``x[t-1]``. Leading dimensions are batch, and broadcast.

    Attributes:
        transition: ``(..., n, n)``.
        noise_cov: ``(..., n, n)``.
        initial_cov: ``(..., n, n)``.
        obs_matrix: ``(..., time, k, n)``, where a time axis of length one means constant.
        obs_cov: ``(..., time, k, k)``, or ``(..., time, k, 1)`` for only the diagonal.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(4, 3, 3), torch.eye(3))
    >>> StateSpace.of(dyn).transition.shape
    torch.Size([12, 12])
    """

    transition: Tensor
    noise_cov: Tensor
    initial_cov: Tensor
    obs_matrix: Tensor
    obs_cov: Tensor

    @classmethod
    def of(
        cls, dyn: Dynamics, obs_matrix: Tensor | None = None, obs_cov: Tensor | None = None
    ) -> "StateSpace":
        """A stationary VAR, with its last p rows as the state, the newest first.

        Args:
            dyn: the dynamics of m series.
            obs_matrix: ``(..., time, k, m)`` loadings on the newest row; the identity by default.
                A time axis of length one means constant.
            obs_cov: ``(..., time, k, k)`` variance of the observations' noise, or its diagonal
                as ``(..., time, k, 1)``; zero by default.

        Returns:
            A model of ``p * m`` states that starts in the stationary law, with float64 dynamics.
        """
        check_dynamics(dyn)
        phi, scales, m = dyn.phi.double(), dyn.scales.double(), dyn.dim
        # Built from factors, both variances survive the rounding of float32 dynamics.
        start, noise = (
            scales[..., 0, :, :],
            pad(scales[..., -1, :, :], (0, 0, 0, (dyn.lags - 1) * m)),
        )
        for s in range(1, dyn.lags):
            carried = side_by_side(dyn.predictors[..., s, :s, :, :].double()) @ start
            newest = torch.cat([carried, scales[..., s, :, :]], -1)
            start = torch.cat([newest, pad(start, (0, m))], -2)
        seen = _observations(phi, start.shape[-1], obs_matrix, obs_cov)
        return cls(companion(phi), noise @ noise.mT, start @ start.mT, *seen)


class Moments(NamedTuple):
    """The moments of each row of a path, of states or of forecasts.

    Attributes:
        mean: ``(..., time, n)``.
        cov: the ``(..., time, n, n)`` variance of each row.
    """

    mean: Tensor
    cov: Tensor


class LinearGaussian(NamedTuple):
    """A linear Gaussian model of n states and k series, any part of which may change with time.

    ::

        x[0] ~ Normal(initial_mean + drive[0], initial_cov)
        x[t] = transition[t] @ x[t-1] + drive[t] + Normal(0, noise_cov[t])
        y[t] = obs_matrix[t] @ x[t] + Normal(0, obs_cov[t])

    A time axis of length one means constant. Leading dimensions are batch, and broadcast. Any
    variance may be singular, so long as the observed cells of ``y[t]`` have a density given
    ``x[t-1]``.

    Attributes:
        transition: ``(..., time, n, n)``. Its first row serves only :meth:`after`.
        noise_cov: ``(..., time, n, n)``. So does this one's.
        initial_cov: ``(..., n, n)``.
        obs_matrix: ``(..., time, k, n)``.
        obs_cov: ``(..., time, k, k)``, or ``(..., time, k, 1)`` for only the diagonal.
        initial_mean: ``(..., n)``; None for zero.
        drive: ``(..., time, n)``; None for zero.
        free: an ``(n, n)`` mask of the entries of the transition that are not constants; None for
            all. Only these need get their true gradient, which spares the filter n^3 operations.
    """

    transition: Tensor
    noise_cov: Tensor
    initial_cov: Tensor
    obs_matrix: Tensor
    obs_cov: Tensor
    initial_mean: Tensor | None = None
    drive: Tensor | None = None
    free: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        source: "Dynamics | Transitions | VARMADynamics | StateSpace | LinearGaussian",
        obs_matrix: Tensor | None = None,
        obs_cov: Tensor | None = None,
    ) -> "LinearGaussian":
        """A model as it is; or stationary dynamics, observed as in :meth:`StateSpace.of`.

        The first m states of dynamics are their newest row. A VARMA takes Harvey's form.
        """
        if isinstance(source, LinearGaussian):
            return source
        if isinstance(source, Transitions):
            phi, sigma = source.to(torch.float64)
            seen = _observations(phi, source.dim, obs_matrix, obs_cov)
            return cls(phi, sigma, eye_like(phi), *seen)
        free = None
        if isinstance(source, Dynamics):
            m, source = source.dim, StateSpace.of(source, obs_matrix, obs_cov)
            free = np.zeros(source.transition.shape[-2:], bool)
            free[:m] = True
        elif isinstance(source, VARMADynamics):
            check_varma(source)
            form = state_form(*source[:3])
            free = np.zeros(form[0].shape[-2:], bool)
            free[: source.lags * source.dim, : source.dim] = True
            seen = _observations(source.sigma.double(), len(free), obs_matrix, obs_cov)
            source = StateSpace(*form, *seen)
        transition, noise_cov, *rest = source
        return cls._make(
            [transition.unsqueeze(-3), noise_cov.unsqueeze(-3), *rest, None, None, free]
        )

    @property
    def size(self) -> int:
        """The number of states, n."""
        return self.transition.shape[-1]

    @property
    def free_entries(self) -> np.ndarray:
        """``free``, as a mask even where it is None."""
        return np.ones((self.size, self.size), bool) if self.free is None else self.free

    def rows(self, rows: slice) -> "LinearGaussian":
        """The model of some of the rows, with the same law for the first state."""
        names = "transition", "noise_cov", "obs_matrix", "obs_cov"
        drive = None if self.drive is None else take_rows(self.drive[..., None], rows)[..., 0]
        return self._replace(drive=drive, **{x: take_rows(getattr(self, x), rows) for x in names})  # type: ignore[arg-type]

    def after(self, state: Moments) -> "LinearGaussian":
        """The model that follows a state with ``(..., n)`` and ``(..., n, n)`` moments."""
        f, q = self.transition[..., 0, :, :], self.noise_cov[..., 0, :, :]
        mean, cov = (f @ state.mean[..., None])[..., 0], f @ state.cov @ f.mT + q
        return self._replace(initial_mean=mean, initial_cov=cov)

    def beside(self, other: "LinearGaussian") -> "LinearGaussian":
        """The sum of the series of two independent models, whose states stand side by side."""
        n, rest = self.size, other.size

        def join(first: Tensor | None, second: Tensor | None, axes: int) -> Tensor | None:
            pairs = (first, (0, rest)), (second, (n, 0))
            parts = [pad(x, sides * axes) for x, sides in pairs if x is not None]
            return sum(parts[1:], parts[0]) if parts else None

        fields = {x: join(getattr(self, x), getattr(other, x), 2) for x in self._fields[:3]}
        for x in "obs_matrix", "initial_mean", "drive":
            fields[x] = join(getattr(self, x), getattr(other, x), 1)
        first, second = sorted([self.obs_cov, other.obs_cov], key=lambda x: x.shape[-1])
        obs_cov = second + (
            first if first.shape[-1] == second.shape[-1] else first * eye_like(second)
        )
        free = np.zeros((n + rest, n + rest), bool)
        free[:n, :n], free[n:, n:] = self.free_entries, other.free_entries
        return LinearGaussian(**fields, obs_cov=obs_cov, free=free)  # type: ignore[arg-type]

    def joined(self) -> "LinearGaussian":
        """One model of the independent groups along the last batch axis, group after group."""
        given = {name: x for name, x in self._asdict().items() if isinstance(x, Tensor)}
        axes = {name: len(AXES[name].split()) for name in given}
        groups = torch.broadcast_shapes(*(x.shape[: -axes[name]] for name, x in given.items()))[-1]
        own = torch.eye(groups, dtype=self.transition.dtype, device=self.transition.device)
        for name, x in given.items():
            x = x.expand(*x.shape[: -axes[name] - 1], groups, *x.shape[-axes[name] :])
            if name in ("initial_mean", "drive"):
                given[name] = x.movedim(-axes[name] - 1, -2).flatten(-2)
                continue
            x = x.movedim(-axes[name] - 1, -3)
            if name != "obs_cov" or x.shape[-1] > 1:
                x = (x[..., None, :] * own[:, None, :, None]).flatten(-2)
            given[name] = x.flatten(-3, -2)
        return self._replace(**given, free=np.kron(np.eye(groups, dtype=bool), self.free_entries))  # type: ignore[arg-type]


def take_rows(x: Tensor, rows: slice) -> Tensor:
    """Some rows of the time axis -3, unless its length is one."""
    return x if x.shape[-3] == 1 else x[..., rows, :, :]


def _observations(
    like: Tensor, states: int, obs_matrix: Tensor | None, obs_cov: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Loadings on all the states from those on the first m, and the noise; with their defaults."""
    obs_matrix = eye_like(like)[None] if obs_matrix is None else obs_matrix
    obs_cov = like.new_zeros(1, obs_matrix.shape[-2], 1) if obs_cov is None else obs_cov
    return pad(obs_matrix, (0, states - like.shape[-1])), obs_cov


def check_model(model: StateSpace | LinearGaussian, y: Tensor) -> torch.Size:
    """The batch shape of ``model`` and ``(..., time, k)`` series together."""
    if not isinstance(model, StateSpace | LinearGaussian):
        raise TypeError(f"model must be a StateSpace, not {type(model).__name__}.")
    fields = model._asdict().items()
    given = {"y": y} | {
        name: x
        for name, x in fields
        if name in StateSpace._fields or (name in AXES and x is not None)
    }
    for name, x in given.items():
        check_tensor(name, x)
        if x.device != y.device:
            raise ValueError(f"y is on {y.device}, but {name} is on {x.device}.")
    if y.dim() < 2 or 0 in y.shape[-2:]:
        raise ValueError(f"y must have shape (..., time, k), not empty, but has {tuple(y.shape)}.")
    axes = _CONSTANT_AXES if isinstance(model, StateSpace) else AXES
    shapes = [x.shape for x in given.values()]
    return broadcast_batches(**batch_shapes({name: axes[name] for name in given}, shapes))
