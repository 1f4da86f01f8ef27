"""``to_var``: the reverse map, with its checks and the choice of path."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._checks import check_pair, result_dtype
from .._device import checks_are_deferred, defer, ranges_are_wanted
from .._dispatch import MAX_COMPILED_DIM, Buffer, Launch, Operator, capturing
from ._adjoint import quick_recursions
from ._dynamics import Dynamics
from ._range import SAFE_BOUND, check_range, is_ordinary
from ._recursions import assemble
from ._roots import Root, check_root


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
    eps = torch.finfo(dtype).eps
    *fields, bound = _REVERSE_MAP(a, cov, dtype=dtype, root=root, from_sigma=from_sigma, eps=eps)
    dyn = Dynamics(*fields)
    if not check:
        return dyn
    if bound is not None:
        if recorder := capturing(bound):  # the edge of the range is for ``check_range`` to judge
            recorder.require(bound < SAFE_BOUND)
            return dyn
        # The kernel saw float64 values, which can still overflow on their way to float32.
        if bound < SAFE_BOUND and (dtype == torch.float64 or dyn.gamma.isfinite().all()):
            return dyn
    if ranges_are_wanted():
        defer(is_ordinary(dyn.detach(), cov.detach()))
    token = None if checks_are_deferred() else check_range(name, a, cov, *dyn)
    return dyn if token is None else Dynamics(*(x + token for x in dyn))


def _by_kernel(
    launch: Launch, a: Buffer, cov: Buffer, *, root: Root, from_sigma: bool, eps: float
) -> tuple[Any, Any]:
    """The fields, and then their largest rounding bound, which the reference does not give."""
    reverse, (n, p, m, _), flags = kernels.reverse, a.shape, (root == "symmetric", from_sigma)
    shapes = [(n, *x, m, m) for x in ((p,), (p,), (), (p + 1,), (p, p), (p + 1,))]
    fields = *map(launch.empty, shapes[:4]), launch.zeros(shapes[4]), launch.empty(shapes[5])
    tapes = launch.empty((n if any(launch.wanted) else 1, *reverse.tape_shape(p, m)))
    scratch = np.empty((reverse.SCRATCH, m, m))
    bound = launch(reverse.reverse_map, a, cov, *flags, eps, fields, tapes, scratch)

    def backward(*grads: Buffer | None) -> tuple[Buffer, Buffer]:
        seeds = tuple(np.zeros(x) if g is None else g for x, g in zip(shapes, grads, strict=False))
        bars, work = (launch.zeros(a.shape), launch.empty(cov.shape)), np.empty(tapes.shape[1:])
        adjoint = kernels.reverse_adjoint.reverse_map_adjoint
        launch(adjoint, a, *flags, grads[3] is not None, tapes, seeds, *bars, work, scratch)
        return bars

    return (*fields, bound), backward


_REVERSE_MAP = Operator(
    {"a": "p m m", "cov": "m m"},
    lambda a, cov, root, from_sigma, eps: (
        *assemble(*quick_recursions(a, cov, root, from_sigma)),
        None,
    ),
    _by_kernel,
    MAX_COMPILED_DIM,
)
