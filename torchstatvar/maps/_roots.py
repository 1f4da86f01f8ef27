"""Matrix square roots that never raise, with derivatives that are right at repeated eigenvalues.

With X = U diag(r^2) U', a change dX moves the symmetric root R by the solution of
R dR + dR R = dX, which in the eigenbasis is entrywise division by r_i + r_j. Autograd through
``eigh`` divides by r_i - r_j instead, and gives NaN at X = I. A device does without the
eigenbasis, and takes both the root and that solution by products.
"""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._device import on_host
from .._dispatch import (
    MAX_COMPILED_DIM,
    Buffer,
    Launch,
    Operator,
    capturing,
    in_forward_mode,
)
from ._products import newton_schulz, smith

Root = Literal["symmetric", "cholesky"]
_FORWARD_MODE_ORDER = 4


def check_root(root: str) -> None:
    """Refuse an unknown kind of root."""
    if root not in ("symmetric", "cholesky"):
        raise ValueError(f"root must be 'symmetric' or 'cholesky', not {root!r}.")


def eye_like(x: Tensor) -> Tensor:
    """The identity with as many columns as ``x``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def symmetrize(x: Tensor) -> Tensor:
    """The symmetric part."""
    return (x + x.mT) / 2


def solve(lower: Tensor, b: Tensor, *, transposed: bool = False, unit: bool = False) -> Tensor:
    """Solve by a lower triangle or its transpose. With ``unit``, its diagonal is taken as ones."""
    matrix = lower.mT if transposed else lower
    return torch.linalg.solve_triangular(matrix, b, upper=transposed, unitriangular=unit)


def cholesky(x: Tensor) -> Tensor:
    """The lower Cholesky factor; NaN, not finite garbage, where there is none."""
    factor, info = torch.linalg.cholesky_ex(x)
    passed = info == 0
    return factor * (passed / passed)[..., None, None]  # so that the gradient is NaN too


def gaussian_terms(cov: Tensor, half: Tensor) -> tuple[Tensor, Tensor]:
    """Half of ``log det(cov)``, and ``trace(half' cov^-1 half)``; NaN if there is no inverse.

    These are what normal and inverse Wishart densities take from a ``(..., m, m)`` covariance.
    ``half`` is ``(..., m, k)``.
    """
    factor = cholesky(symmetrize(cov))
    log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return log_det, solve(factor, half.to(cov.dtype)).square().sum((-2, -1))


def matrix_root(x: Tensor, root: Root) -> tuple[Tensor, Tensor]:
    """R with R R' = ``x``, and its inverse; NaN where ``x`` is not positive definite."""
    x = symmetrize(x)
    if root == "cholesky":
        factor = cholesky(x)
        return factor, solve(factor, eye_like(x))
    # Outside a graph, the kernel would save less time than it takes to compile.
    found, inverse = _ROOTS(x, dtype=x.dtype) if capturing(x) else _symmetric_roots(x)
    return found, inverse


def _by_kernel(launch: Launch, x: Buffer) -> tuple[Any, Any]:
    records = launch.empty((len(x), kernels.roots.RECORD, *x.shape[1:]))
    scratch = np.empty((2, *x.shape[1:]))
    launch(kernels.roots.symmetric_roots, x, records, scratch)

    def backward(*grads: Buffer | None) -> list[Buffer]:
        seeds, bar = (np.zeros(x.shape) if g is None else g for g in grads), launch.zeros(x.shape)
        launch(kernels.roots.symmetric_roots_adjoint, records, *seeds, bar, scratch)
        return [bar]

    return (records[:, 0], records[:, 1]), backward


def _symmetric_roots(x: Tensor) -> tuple[Tensor, Tensor]:
    u = r = None
    if on_host(x):
        finite = x.isfinite().flatten(-2).all(-1)[..., None]
        values, u = torch.linalg.eigh(torch.where(finite[..., None], x.detach(), 0.0))
        r = torch.where(values > 0, values, torch.nan).sqrt()[..., None, :]
    return (_root_by_series if in_forward_mode() else _SymmetricRoot.apply)(x, u, r)


def _root_by_series(x: Tensor, *basis: Any) -> tuple[Tensor, Tensor]:
    """The root as a Taylor polynomial around ``x``, exact to ``_FORWARD_MODE_ORDER`` derivatives.

    torch cannot nest the forward-mode rules of custom functions, so this is in plain operators.
    """
    roots, step = _SymmetricRoot.forward(x.detach(), *basis), torch.zeros_like(x)
    for _ in range(_FORWARD_MODE_ORDER):
        step = _Sylvester.forward(x - x.detach() - step @ step, *roots, *basis)
    return (root := roots[0] + step), torch.linalg.inv_ex(root).inverse


_ROOTS = Operator({"x": "m m"}, _symmetric_roots, _by_kernel, MAX_COMPILED_DIM)


class _SymmetricRoot(torch.autograd.Function):
    """The root of ``x`` and its inverse, from the root's eigenvectors u and its eigenvalues r.

    Without those, they come from products.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, u: Tensor | None, r: Tensor) -> tuple[Tensor, Tensor]:
        return newton_schulz(x) if u is None else ((u * r) @ u.mT, (u / r) @ u.mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, root_bar: Tensor, inverse_bar: Tensor) -> tuple[Tensor, None, None]:
        _, inverse, *_ = saved = ctx.saved_tensors
        return _Sylvester.apply(root_bar - inverse @ inverse_bar @ inverse, *saved), None, None


class _Sylvester(torch.autograd.Function):
    """Z with R Z + Z R = G. Its derivative is another such solve, so every order is exact."""

    generate_vmap_rule = True

    @staticmethod
    def forward(g: Tensor, root: Tensor, inverse: Tensor, u: Tensor | None, r: Tensor) -> Tensor:
        return smith(root, inverse, g) if u is None else u @ (u.mT @ g @ u / (r + r.mT)) @ u.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, z_bar: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        z, *roots = ctx.saved_tensors
        g_bar = _Sylvester.apply(z_bar, *roots)
        return g_bar, -(g_bar @ z.mT + z.mT @ g_bar), None, None, None
