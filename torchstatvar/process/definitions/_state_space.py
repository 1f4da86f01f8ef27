"""The linear Gaussian state-space model that both Kalman engines take."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import broadcast_batches, check_square, check_tensor
from ...maps import Dynamics, check_dynamics, companion, side_by_side

EVENT_DIMS = (2, 2, 2, 3, 3)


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
        obs_cov: ``(..., time, k, k)`` likewise, or ``(..., time, k, 1)`` for only the diagonal.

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
        m, rest = dyn.dim, (dyn.lags - 1) * dyn.dim
        phi, scales = dyn.phi.double(), dyn.scales.double()
        if obs_matrix is None:
            obs_matrix = torch.eye(m, dtype=phi.dtype, device=phi.device)[None]
        if obs_cov is None:
            obs_cov = phi.new_zeros(1, obs_matrix.shape[-2], 1)
        # Built from factors, both variances survive the rounding of float32 dynamics.
        pad = torch.nn.functional.pad
        start, noise = scales[..., 0, :, :], pad(scales[..., -1, :, :], (0, 0, 0, rest))
        for s in range(1, dyn.lags):
            carried = side_by_side(dyn.predictors[..., s, :s, :, :].double()) @ start
            newest = torch.cat([carried, scales[..., s, :, :]], -1)
            start = torch.cat([newest, pad(start, (0, m))], -2)
        return cls(
            companion(phi), noise @ noise.mT, start @ start.mT, pad(obs_matrix, (0, rest)), obs_cov
        )


class Moments(NamedTuple):
    """The moments of each row of a path, of states or of forecasts.

    Attributes:
        mean: ``(..., time, n)``.
        cov: the ``(..., time, n, n)`` variance of each row.
    """

    mean: Tensor
    cov: Tensor


def check_model(model: StateSpace, y: Tensor) -> torch.Size:
    """The batch shape of ``model`` and ``(..., time, k)`` series together."""
    if not isinstance(model, StateSpace):
        raise TypeError(f"model must be a StateSpace, not {type(model).__name__}.")
    check_tensor("y", y)
    if y.dim() < 2 or 0 in y.shape[-2:]:
        raise ValueError(f"y must have shape (..., time, k), not empty, but has {tuple(y.shape)}.")
    check_square("transition", model.transition)
    (steps, k), n = y.shape[-2:], model.transition.shape[-1]
    allowed: list[list[tuple[int, ...]]] = [[(n,), (n,)]] * 3
    allowed += [(steps, 1), (k,), (n,)], [(steps, 1), (k,), (k, 1)]
    batches = {"y": y.shape[:-2]}
    for name, x, axes in zip(model._fields, model, allowed, strict=True):
        check_tensor(name, x)
        event = x.shape[-len(axes) :]
        if len(event) < len(axes) or any(s not in ok for s, ok in zip(event, axes, strict=True)):
            wanted = ", ".join(" or ".join(map(str, dict.fromkeys(ok))) for ok in axes)
            raise ValueError(
                f"{name} must have shape (..., {wanted}) for {steps} rows of {k} series and "
                f"{n} states, not {tuple(x.shape)}."
            )
        if x.device != y.device:
            raise ValueError(f"y is on {y.device}, but {name} is on {x.device}.")
        batches[name] = x.shape[: -len(axes)]
    return broadcast_batches(**batches)
