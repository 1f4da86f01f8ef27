"""Dynamics that change at each step, and keep the state standard normal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_finite, check_square, check_tensor, locate, result_dtype, value_check
from .._errors import DomainError
from ._dynamics import Dynamics, check_dynamics
from ._roots import Root, check_root, eye_like, matrix_root, symmetrize

_MAX_CONDITION = 1e12  # of I + A A', whose root is taken in float64


class Transitions(NamedTuple):
    """A VAR(1) that changes at each step: ``x[t] = phi[t] @ x[t-1] + N(0, sigma[t])``.

    Since ``phi[t] @ phi[t].T + sigma[t] = I``, a state that starts as N(0, I) has that law at every
    step. Get them from :func:`torchstatvar.to_transitions`, or from a
    :class:`~torchstatvar.nn.StationaryOU`. Step t leads into row t, so a law that starts at row 0
    does not use the first.

    Attributes:
        phi: ``(..., time, m, m)`` transition matrices.
        sigma: ``(..., time, m, m)`` variances of the noise, which may be singular.

    >>> steps = to_transitions(torch.zeros(5, 100, 3, 3))
    >>> steps.batch_shape, steps.duration, steps.dim
    (torch.Size([5]), 100, 3)
    """

    phi: Tensor
    sigma: Tensor

    @property
    def gamma0(self) -> Tensor:
        """The ``(..., m, m)`` variance of the state, which is the identity."""
        return eye_like(self.phi).expand(*self.batch_shape, -1, -1)

    @property
    def dim(self) -> int:
        """The number of series, m."""
        return self.phi.shape[-1]

    @property
    def duration(self) -> int:
        """The number of steps."""
        return self.phi.shape[-3]

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions before the time axis."""
        return self.phi.shape[:-3]

    def to(self, *args: Any, **kwargs: Any) -> "Transitions":
        """Move or cast both fields, as ``Tensor.to`` does.

        Args:
            *args: a device, a dtype, or both.
            **kwargs: those of ``Tensor.to``.

        Returns:
            Transitions of the same shapes.
        """
        return Transitions(*(x.to(*args, **kwargs) for x in self))

    def detach(self) -> "Transitions":
        """The same values, outside the autograd graph.

        Returns:
            Transitions of the same shapes, which share their memory with these.
        """
        return Transitions(*(x.detach() for x in self))

    def expand(self, batch_shape: Sequence[int]) -> "Transitions":
        """A view with a larger batch shape.

        Args:
            batch_shape: one that the present batch shape broadcasts to.

        Returns:
            Transitions whose fields begin with ``batch_shape``.
        """
        return Transitions(*(x.expand(*batch_shape, -1, -1, -1) for x in self))


def to_transitions(a: Tensor, *, root: Root = "symmetric") -> Transitions:
    """Map an unconstrained matrix for each step to dynamics that can never explode.

    With ``B B' = I + A A'``, a step has ``phi = B^-1 A`` and ``sigma = B^-1 B^-T``, as
    ``to_var(a, gamma0=identity)`` has at one lag. So the state stays N(0, I) however A switches,
    drifts or depends on an input. For more lags, widen the state.

    Args:
        a: ``(..., time, m, m)`` real matrices.
        root: the kind of B, as in :func:`~torchstatvar.to_var`. ``"cholesky"`` is cheaper.

    Returns:
        The transitions, which are float64 if ``a`` is, and otherwise float32.

    Raises:
        DomainError: ``a`` is not finite, or is beyond what the precision can hold.

    >>> to_transitions(torch.tensor([[[0.75]], [[0.0]]])).phi.flatten()
    tensor([0.6000, 0.0000])
    """
    _check_steps("a", a)
    check_root(root)
    x, dtype = a.double(), result_dtype(a)
    inverse = matrix_root(eye_like(x) + x @ x.mT, root)[1]
    phi, sigma = inverse @ x, symmetrize(inverse @ inverse.mT)
    token = _check_size("a", a)
    return Transitions(phi if token is None else phi + token, sigma).to(dtype)


def _is_too_large(a: Tensor) -> Tensor:
    """Where the least variance of the noise, about ``1 / |A|^2``, would be lost to rounding."""
    limit = min(1 / torch.finfo(result_dtype(a)).eps, _MAX_CONDITION)
    return ~(a.double().square().sum((-2, -1)) < limit)


def _refuse_large(name: str, a: Tensor) -> None:
    if (bad := _is_too_large(a)).any():
        check_finite(name, a)
        wider = "" if a.dtype == torch.float64 else ", or use float64"
        raise DomainError(
            f"{name} is beyond what {result_dtype(a)} can hold{locate(bad)}: with an entry of "
            f"{a[bad][0].abs().max():.3g}, that step's noise is lost to rounding. Shrink it{wider}."
        )


_check_size = value_check(_refuse_large, faults=_is_too_large)


def _check_steps(name: str, x: Tensor) -> None:
    check_tensor(name, x)
    if x.dim() < 3 or not x.shape[-3]:
        raise ValueError(
            f"{name} must have shape (..., time, m, m), with a matrix for each step, not "
            f"{tuple(x.shape)}. For dynamics that do not change, use to_var."
        )
    check_square(name, x)


def check_steps_or_dynamics(steps: Transitions | Dynamics, duration: int) -> None:
    """Refuse anything but dynamics, or transitions for ``duration`` rows, whose fields fit."""
    if not isinstance(steps, Transitions):
        return check_dynamics(steps)
    _check_steps("phi", steps.phi)
    check_tensor("sigma", steps.sigma)
    if steps.sigma.shape != steps.phi.shape:
        raise ValueError(
            f"The transitions' sigma has shape {tuple(steps.sigma.shape)}, but their phi has "
            f"{tuple(steps.phi.shape)}. Make them anew with to_transitions."
        )
    if steps.duration != duration:
        raise ValueError(
            f"There are {steps.duration} transitions for {duration} rows. Give one for each row, "
            "the first included: step t leads into row t."
        )
