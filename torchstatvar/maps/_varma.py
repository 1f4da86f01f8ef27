"""Stationary and invertible VARMA processes: the reverse map, twice (the paper's section 6)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import (
    broadcast_batches,
    check_fields,
    check_pair,
    check_square,
    check_tensor,
    result_dtype,
)
from .._errors import DomainError
from ._companion import stationary_variance
from ._dynamics import Dynamics, map_fields
from ._forward import from_var, invert
from ._reverse import to_var
from ._roots import Root


class VARMADynamics(NamedTuple):
    """A stationary and invertible VARMA(p, q), with ``eps[t] ~ N(0, sigma)``::

        y[t] = phi[0] @ y[t-1] + ... + phi[p-1] @ y[t-p]
               + eps[t] + theta[0] @ eps[t-1] + ... + theta[q-1] @ eps[t-q]

    Get one from :func:`to_varma`. Its fields share one batch shape.

    Attributes:
        phi: ``(..., p, m, m)`` autoregressive coefficients; p may be zero.
        theta: ``(..., q, m, m)`` moving-average coefficients.
        sigma: ``(..., m, m)`` variance of ``eps[t]``.
        pacf: ``(..., p, m, m)`` partial autocorrelations of the autoregressive part alone.
        ma_pacf: ``(..., q, m, m)`` those of the VAR(q) whose coefficients are ``-theta``.

    >>> dyn = to_varma(torch.zeros(5, 2, 3, 3), torch.zeros(1, 3, 3), torch.eye(3))
    >>> dyn.batch_shape, dyn.lags, dyn.ma_lags, dyn.dim
    (torch.Size([5]), 2, 1, 3)
    """

    phi: Tensor
    theta: Tensor
    sigma: Tensor
    pacf: Tensor
    ma_pacf: Tensor

    @property
    def gamma0(self) -> Tensor:
        """The ``(..., m, m)`` stationary variance, which is solved for at each use."""
        variance = state_form(self.phi, self.theta, self.sigma)[2]
        return variance[..., : self.dim, : self.dim].to(self.sigma.dtype).contiguous()

    @property
    def dim(self) -> int:
        """The number of series, m."""
        return self.theta.shape[-1]

    @property
    def lags(self) -> int:
        """The autoregressive order, p."""
        return self.phi.shape[-3]

    @property
    def ma_lags(self) -> int:
        """The moving-average order, q."""
        return self.theta.shape[-3]

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of every field."""
        return self.theta.shape[:-3]

    def to(self, *args: Any, **kwargs: Any) -> "VARMADynamics":
        """Move or cast every field, as ``Tensor.to`` does.

        Args:
            *args: a device, a dtype, or both.
            **kwargs: those of ``Tensor.to``.

        Returns:
            Dynamics of the same shapes.
        """
        return map_fields(self, lambda x, _: x.to(*args, **kwargs))

    def detach(self) -> "VARMADynamics":
        """The same values, outside the autograd graph.

        Returns:
            Dynamics of the same shapes, which share their memory with these.
        """
        return map_fields(self, lambda x, _: x.detach())

    def expand(self, batch_shape: Sequence[int]) -> "VARMADynamics":
        """A view with a larger batch shape.

        Args:
            batch_shape: one that the present batch shape broadcasts to.

        Returns:
            Dynamics whose fields all begin with ``batch_shape``.
        """
        return map_fields(self, lambda x, event: x.expand(*batch_shape, *event))


def to_varma(
    a: Tensor | None, ma_a: Tensor, sigma: Tensor, *, root: Root = "symmetric", check: bool = True
) -> VARMADynamics:
    """Map two sets of unconstrained matrices to a stationary and invertible VARMA(p, q).

    ``phi = to_var(a, sigma).phi`` and ``theta = -to_var(ma_a, sigma).phi``.

    Args:
        a: ``(..., p, m, m)`` real matrices; None, or p = 0, for a pure moving average.
        ma_a: ``(..., q, m, m)`` real matrices.
        sigma: ``(..., m, m)`` variance of the noise.
        root: as in :func:`~torchstatvar.to_var`.
        check: whether to examine values, as in :func:`~torchstatvar.to_var`.

    Returns:
        The dynamics, whose batch shape is that of the three inputs, broadcast.

    Raises:
        DomainError: as ``to_var`` does, for either set of matrices.

    >>> dyn = to_varma(None, torch.tensor([[[-0.75]]]), torch.eye(1))
    >>> dyn.theta, dyn.gamma0
    (tensor([[[0.6000]]]), tensor([[1.3600]]))
    """
    a = _lag_matrices("a", a, "ma_a", ma_a, sigma)
    sigma = sigma.to(result_dtype(ma_a, sigma, a))
    ar = None if a is None else to_var(a, sigma, root=root, check=check)
    try:
        return join(ar, to_var(ma_a, sigma, root=root, check=check))
    except DomainError as error:
        raise DomainError(f"In the moving-average part, where a is ma_a: {error}") from None


def from_varma(
    phi: Tensor | None, theta: Tensor, sigma: Tensor, *, root: Root = "symmetric"
) -> tuple[Tensor, Tensor]:
    """``a`` and ``ma_a``, shaped as ``phi`` and ``theta``: the inverse of :func:`to_varma`.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients; None for a pure moving average.
        theta: ``(..., q, m, m)`` moving-average coefficients.
        sigma: ``(..., m, m)`` variance of the noise.
        root: as in :func:`~torchstatvar.to_var`.

    Returns:
        ``a``, ``(..., p, m, m)``, and ``ma_a``, ``(..., q, m, m)``.

    Raises:
        DomainError: ``phi`` is not stationary, or ``theta`` is not invertible.

    >>> from_varma(torch.tensor([[[0.6]]]), torch.tensor([[[0.6]]]), torch.eye(1))
    (tensor([[[0.7500]]]), tensor([[[-0.7500]]]))
    """
    phi = _lag_matrices("phi", phi, "theta", theta, sigma)
    a = None if phi is None else from_var(phi, sigma, root=root)
    ma_a = invert("theta", -theta, sigma, root)
    return ma_a[..., :0, :, :] if a is None else a, ma_a


def join(ar: Dynamics | None, ma: Dynamics) -> VARMADynamics:
    """The VARMA made of two VARs that share their Sigma."""
    none = ma.phi[..., :0, :, :]
    phi, pacf = (none, none) if ar is None else (ar.phi, ar.pacf)
    dyn = VARMADynamics(phi, -ma.phi, ma.sigma, pacf, ma.pacf)
    if phi.shape[:-3] == ma.batch_shape:
        return dyn
    return dyn.expand(torch.broadcast_shapes(phi.shape[:-3], ma.batch_shape))


def state_form(phi: Tensor, theta: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """F, Q and the stationary variance of ``x[t] = F x[t-1] + R eps[t]``, in float64.

    This is Harvey's form, of n = m max(p, q + 1) states. The first m are ``y[t]``, and block j is
    what rows and noise up to t contribute to ``y[t+j]``. R stacks I, theta and zeros.
    """
    phi, theta, sigma = phi.double(), theta.double(), sigma.double()
    (q, m), p = theta.shape[-3:-1], phi.shape[-3]
    n = m * max(p, q + 1)
    eye = torch.eye(n + m, n, dtype=phi.dtype, device=phi.device)
    loadings = eye[:n, :m] + pad(theta.flatten(-3, -2), (0, 0, m, n - (q + 1) * m))
    transition = eye[m:] + pad(phi.flatten(-3, -2), (0, n - m, 0, n - p * m))
    noise = loadings @ sigma @ loadings.mT
    return transition, noise, stationary_variance(transition, noise)


def check_varma(dyn: object) -> None:
    """Refuse anything but a ``VARMADynamics`` whose fields fit together."""
    if not isinstance(dyn, VARMADynamics):
        raise TypeError(
            "dyn must be the VARMADynamics that to_varma(a, ma_a, sigma) returns, "
            f"not {type(dyn).__name__}."
        )
    check_square("dyn.theta", dyn.theta, lagged=True)
    *batch, q, m, _ = dyn.theta.shape
    ar, ma = (*dyn.phi.shape[-3:-2], m, m), (q, m, m)
    check_fields(dyn, batch, (ar, ma, (m, m), ar, ma))


def _lag_matrices(
    name: str, ar: Tensor | None, ma_name: str, ma: Tensor, sigma: Tensor
) -> Tensor | None:
    """Check both sets of matrices, and return the autoregressive ones, or None if p = 0."""
    batch = check_pair(ma_name, ma, "sigma", sigma)
    if ar is None:
        return None
    check_tensor(name, ar)
    if ar.shape[-3:] == (0, *ma.shape[-2:]):
        return None
    broadcast_batches(**{name: check_pair(name, ar, "sigma", sigma), ma_name: batch})
    return ar
