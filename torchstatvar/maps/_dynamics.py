"""The value that the reverse map returns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._checks import check_fields, check_square

_Fields = TypeVar("_Fields", bound=NamedTuple)
_EVENT_DIMS = {"sigma": 2, "predictors": 4}  # the other fields have three


class Dynamics(NamedTuple):
    """A stationary VAR(p): ``y[t] = phi[0] @ y[t-1] + ... + phi[p-1] @ y[t-p] + eps[t]``.

    Get one from :func:`torchstatvar.to_var`. Its fields share one batch shape, and depend on each
    other: to change one, call ``to_var`` again.

    Attributes:
        phi: ``(..., p, m, m)`` autoregressive coefficients.
        pacf: ``(..., p, m, m)`` partial autocorrelation matrices.
        sigma: ``(..., m, m)`` variance of ``eps[t]``.
        gamma: ``(..., p + 1, m, m)``, where ``gamma[i] = Cov(y[t], y[t+i])``.
        predictors: ``(..., p, p, m, m)``. ``predictors[s]`` is the ``phi`` of the best prediction
            from only s earlier rows, padded with zeros.
        scales: ``(..., p + 1, m, m)``. ``scales[s]`` is the lower Cholesky factor of the variance
            of that prediction's error: of ``gamma0`` first, and of ``sigma`` last.

    >>> import torch, torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(5, 4, 3, 3), torch.eye(3))
    >>> dyn.batch_shape, dyn.lags, dyn.dim
    (torch.Size([5]), 4, 3)
    """

    phi: Tensor
    pacf: Tensor
    sigma: Tensor
    gamma: Tensor
    predictors: Tensor
    scales: Tensor

    @property
    def gamma0(self) -> Tensor:
        """The ``(..., m, m)`` stationary variance."""
        return self.gamma[..., 0, :, :]

    @property
    def dim(self) -> int:
        """The number of series, m."""
        return self.phi.shape[-1]

    @property
    def lags(self) -> int:
        """The order, p."""
        return self.phi.shape[-3]

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of every field."""
        return self.phi.shape[:-3]

    def to(self, *args: Any, **kwargs: Any) -> "Dynamics":
        """Move or cast every field, as ``Tensor.to`` does.

        Args:
            *args: a device, a dtype, or both.
            **kwargs: those of ``Tensor.to``.

        Returns:
            Dynamics of the same shapes.
        """
        return Dynamics(*(x.to(*args, **kwargs) for x in self))

    def detach(self) -> "Dynamics":
        """The same values, outside the autograd graph.

        Returns:
            Dynamics of the same shapes, which share their memory with these.
        """
        return Dynamics(*(x.detach() for x in self))

    def expand(self, batch_shape: Sequence[int]) -> "Dynamics":
        """A view with a larger batch shape.

        Args:
            batch_shape: one that the present batch shape broadcasts to.

        Returns:
            Dynamics whose fields all begin with ``batch_shape``.
        """
        return map_fields(self, lambda x, event: x.expand(*batch_shape, *event))


def map_fields(dyn: _Fields, function: Callable[[Tensor, torch.Size], Tensor]) -> _Fields:
    """Apply ``function(field, event_shape)`` to every field of a VAR's or a VARMA's dynamics."""
    fields = dyn._asdict().items()
    return dyn._make(function(x, x.shape[-_EVENT_DIMS.get(name, 3) :]) for name, x in fields)


def check_dynamics(dyn: object) -> None:
    """Refuse anything but a ``Dynamics`` whose fields fit together."""
    if not isinstance(dyn, Dynamics):
        raise TypeError(
            f"dyn must be the Dynamics that to_var(a, sigma) returns, not {type(dyn).__name__}."
        )
    check_square("dyn.phi", dyn.phi, lagged=True)
    *batch, p, m, _ = dyn.phi.shape
    events = (p, m, m), (p, m, m), (m, m), (p + 1, m, m), (p, p, m, m), (p + 1, m, m)
    check_fields(dyn, batch, events)
