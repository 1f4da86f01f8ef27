"""``to_var``: the reverse map, with its checks and the choice of path."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._checks import check_pair, result_dtype
from .._device import checks_are_deferred, defer, ranges_are_wanted
from .._dispatch import can_compile, capturing
from ._dynamics import Dynamics
from ._range import SAFE_STRAIN, check_range, is_ordinary
from ._roots import Root, check_root
from ._steps import dynamics_of


@functools.cache
def _compiled_map() -> Any:
    from ._compiled import CompiledReverseMap  # loads numba; an import at every call is dear

    return CompiledReverseMap


def to_var(
    a: Tensor,
    sigma: Tensor | None = None,
    *,
    gamma0: Tensor | None = None,
    root: Root = "symmetric",
    check: bool = True,
) -> Dynamics:
    """Map unconstrained matrices to a stationary VAR(p).

    Each ``a[s]`` gives a partial autocorrelation matrix ``P = (I + A A')^(-1/2) A``, and these give
    ``phi`` by the recursions in the paper's appendix. The work is done in float64. The result is
    float64 if an input is, and otherwise float32.

    Args:
        a: ``(..., p, m, m)`` real matrices.
        sigma: ``(..., m, m)`` variance of the noise.
        gamma0: ``(..., m, m)`` stationary variance, to be given instead of ``sigma``.
        root: ``"symmetric"`` (Heaps 2023), which treats all series alike, or ``"cholesky"``
            (Ansley and Kohn 1986), which is cheaper but depends on their order.
        check: whether to examine values. Without it, bad input gives NaN or a ``phi`` that
            rounding has left non-stationary, and a GPU is spared one synchronisation.

    Returns:
        The dynamics, with ``(..., p, m, m)`` coefficients ``phi``, over the broadcast batch shape.

    Raises:
        DomainError: ``a`` is not finite or is beyond what the precision can hold, or the variance
            is not positive definite.

    >>> dyn = to_var(torch.tensor([[[0.75]]]), torch.tensor([[0.64]]))
    >>> dyn.phi, dyn.gamma0
    (tensor([[[0.6000]]]), tensor([[1.]]))
    """
    from_sigma = gamma0 is None
    name, cov = ("sigma", sigma) if from_sigma else ("gamma0", gamma0)
    if cov is None or (sigma is not None and not from_sigma):
        raise ValueError("Give exactly one of sigma (the noise) and gamma0 (the process variance).")
    batch = check_pair("a", a, name, cov)
    check_root(root)
    if batch and a.shape[:-3] != cov.shape[:-2]:
        a, cov = a.expand(*batch, -1, -1, -1), cov.expand(*batch, -1, -1)
    dtype = result_dtype(a, cov)
    if a.dtype != dtype or cov.dtype != dtype:
        a, cov = a.to(dtype), cov.to(dtype)
    if recorder := capturing(a, cov, dim=a.shape[-1]):
        from ._operator import captured_map

        return captured_map(recorder, a, cov, root, from_sigma=from_sigma, check=check)
    if can_compile(a.shape[-1], a, cov):
        *fields, strain = _compiled_map().apply(a, cov, root, from_sigma, dtype)
        dyn = Dynamics(*fields)
        # The kernel saw float64 values, which can still overflow on their way to float32.
        if strain < SAFE_STRAIN and (dtype == torch.float64 or dyn.gamma.isfinite().all()):
            return dyn
    else:
        dyn = dynamics_of(a.double(), cov.double(), root, from_sigma).to(dtype)
    if check and ranges_are_wanted():
        defer(is_ordinary(dyn.detach(), cov.detach()))
    token = check_range(name, a, cov, *dyn) if check and not checks_are_deferred() else None
    return dyn if token is None else Dynamics(*(x + token for x in dyn))
