"""Supports that Pyro's samplers and autoguides can unconstrain, and start from safely."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import Independent
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import AffineTransform, Transform

from .._checks import is_symmetric
from ..maps import covariance_from_free, dim_of, free_from_covariance, log_jacobian


class _Covariance(constraints.Constraint):
    """The constraint of positive definite ``(m, m)`` matrices.

    Unlike torch's own, it has a bijection, so NUTS and the autoguides can take a site on it.
    """

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        value = value.double()
        return is_symmetric(value) & (torch.linalg.cholesky_ex(value).info == 0)


covariance = _Covariance()


class _CovarianceTransform(Transform):
    domain = constraints.real_vector
    codomain = covariance
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CovarianceTransform)

    def _call(self, x: Tensor) -> Tensor:
        return covariance_from_free(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return free_from_covariance(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_jacobian(x)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        m = dim_of(shape[-1])
        return torch.Size([*shape[:-1], m, m])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


class LagMatrices(constraints.Constraint):
    """All real ``(p, m, m)`` arrays, unconstrained in units of ``1 / sqrt(m p)``.

    Pyro starts its samplers uniformly in (-2, 2). Taken as A itself, that is beyond float32 for a
    large model; in these units it is an ordinary process at any size.
    """

    event_dim = 3

    def __init__(self, dim: int, lags: int) -> None:
        self.unit = 1 / math.sqrt(dim * lags)

    def check(self, value: Tensor) -> Tensor:
        return (value == value).flatten(-3).all(-1)


class LagEntries(Independent):
    """Independent entries, as one ``(p, m, m)`` event on the support :class:`LagMatrices`."""

    _validate_args = False  # an overflow in a trajectory is a divergence, not an exception

    @property
    def support(self) -> LagMatrices:
        return LagMatrices(dim=self.event_shape[-1], lags=self.event_shape[0])


def constrain(
    support: constraints.Constraint,
    free: Tensor,
    *,
    stretch: bool,
    biject: Callable[[Any], Transform] = biject_to,
) -> tuple[Tensor, list[Tensor]]:
    """``biject(support)(free)``; and for ``stretch``, the terms of its total log Jacobian.

    torch's own transforms take several operations to do nothing, or to take an exponential.
    """
    base = support
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    if base is constraints.real:
        return free, []
    if base is constraints.positive:
        return free.exp(), [free.sum()] if stretch else []
    value = (transform := biject(support))(free)
    return value, [transform.log_abs_det_jacobian(free, value).sum()] if stretch else []


@biject_to.register(_Covariance)
@transform_to.register(_Covariance)
def _to_covariance(constraint: _Covariance) -> Transform:
    return _CovarianceTransform()


@biject_to.register(LagMatrices)
@transform_to.register(LagMatrices)
def _to_lag_matrices(constraint: LagMatrices) -> Transform:
    return AffineTransform(0.0, constraint.unit, event_dim=3)
