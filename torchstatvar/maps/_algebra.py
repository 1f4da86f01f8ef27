"""Products, solves and eigenvectors of large matrices, by kernels where those beat torch's own.

That is on AMD's processors with AVX-512, where torch's BLAS reaches under half of their speed.
Anywhere else each function here is the torch operator that it names.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from .._dispatch import MAX_COMPILED_DIM, can_compile

MAX_THREADS = 2  # the kernels use one, and are a little over twice as fast
MAX_SPECTRUM_DIM = 300  # beyond, the matrix leaves the second cache, and LAPACK gains on them


class Algebra:
    """What a written adjoint does with matrices of one batch shape, outside autograd."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        """``a @ b``."""
        return a @ b

    def outer(self, a: Tensor, b: Tensor) -> Tensor:
        """``a @ b'``, which is known to be symmetric."""
        return a @ b.mT

    def plus(self, x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
        """``x + alpha * a @ b``, with one batch axis at most."""
        return (torch.addmm if x.dim() == 2 else torch.baddbmm)(x, a, b, alpha=alpha)

    def add_(self, x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
        """The same in place. ``x`` is contiguous, or some columns of a matrix that is."""
        if x.dim() > 3:
            return x.add_(a @ b, alpha=alpha)
        return (x.addmm_ if x.dim() == 2 else x.baddbmm_)(a, b, alpha=alpha)

    def eigh(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues, in any order, and vectors. What is not finite has zeros or NaN."""
        return torch.linalg.eigh(x.nan_to_num(0.0, 0.0, 0.0))


class _Compiled(Algebra):
    def __init__(self) -> None:
        from ..kernels import panels, spectrum

        self.panels, self.spectrum = panels, spectrum

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._multiply(a.new_empty((*a.shape[:-1], b.shape[-1])), a, _stack(b))

    def outer(self, a: Tensor, b: Tensor) -> Tensor:
        out = a.new_empty((*a.shape[:-1], b.shape[-2]))
        return self._multiply(out, a, _stack(b).mT, symmetric=True)

    def plus(self, x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
        return self.add_(x.clone(memory_format=torch.contiguous_format), a, b, alpha)

    def add_(self, x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
        assert x.is_contiguous() or (x.dim() == 2 and x.stride(1) == 1)
        return self._multiply(x, a, _stack(b), float(alpha), add=True)

    def _multiply(
        self,
        out: Tensor,
        a: Tensor,
        b: np.ndarray,
        alpha: float = 1.0,
        *,
        add: bool = False,
        symmetric: bool = False,
    ) -> Tensor:
        found, left, (count, depth, width) = _stack(out), _stack(a), b.shape
        rows = width if symmetric else found.shape[1]
        fit = left.shape == (count, rows, depth) and found.shape == (count, rows, width)
        if not (fit and left.dtype == b.dtype == found.dtype):  # which no kernel would notice
            raise RuntimeError(
                f"Cannot multiply {left.shape} of {left.dtype} by {b.shape} of {b.dtype} "
                f"into {found.shape}."
            )
        self.panels.multiply(found, left, b, alpha, add, symmetric, self.panels.scratch(b))
        return out

    def solve(self, lower: Tensor, b: Tensor, *, transposed: bool, unit: bool) -> Tensor:
        out = b.new_empty(b.shape)
        found, triangle, given = (_stack(x)[0] for x in (out, lower, b))
        if transposed:  # which is lower triangular too, when read from its end
            found, triangle, given = found[::-1], triangle.T[::-1, ::-1], given[::-1]
        self.panels.solve_lower(found, triangle, given, unit, self.panels.scratch(given))
        return out

    def eigh(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[-1] > MAX_SPECTRUM_DIM:
            return super().eigh(x)
        given = np.ascontiguousarray(_stack(x), np.float64)
        values, vectors = np.empty(x.shape[:-1]), np.empty(x.shape)
        found = values.reshape(len(given), -1), vectors.reshape(given.shape)
        self.spectrum.eigh(given, *found, *self.spectrum.scratch(x.shape[-1]))
        return torch.from_numpy(values).to(x.dtype), torch.from_numpy(vectors).to(x.dtype).mT


def _stack(x: Tensor) -> np.ndarray:
    array = x.numpy(force=x.is_neg())
    return array if array.ndim == 3 else array.reshape(-1, *array.shape[-2:])


_PLAIN, _compiled = Algebra(), functools.cache(_Compiled)


@functools.cache
def suits_processor() -> bool:
    """Whether the kernels are the quicker on this processor."""
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    from ..kernels.native import processor  # loads numba

    _, name, features = processor()
    return name.startswith("znver") and "+avx512f" in features.split(",")


def _are_served(first: Tensor, *others: Tensor) -> bool:
    """Whether these are large, plain matrices of one batch shape and precision."""
    if first.shape[-1] <= MAX_COMPILED_DIM or not can_compile(1, first, *others):
        return False
    batch, dtype = tuple(first.shape)[:-2], first.dtype
    for x in first, *others:
        shape = tuple(x.shape)
        if len(shape) < 2 or min(shape[-2:]) <= MAX_COMPILED_DIM or shape[:-2] != batch:
            return False
        if x.dtype != dtype or torch._C._functorch.is_legacy_batchedtensor(x):
            return False
    if dtype not in (torch.float32, torch.float64) or is_in_torch_dispatch_mode():
        return False
    return torch.get_num_threads() <= MAX_THREADS and suits_processor()


def algebra_for(x: Tensor) -> Algebra:
    """The quickest for matrices like ``x``, and of its precision."""
    return _compiled() if _are_served(x) else _PLAIN


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``."""
    if not _are_served(a, b):
        return a @ b
    return _Product.apply(a, b, None, 1) if torch.is_grad_enabled() else _compiled().times(a, b)


def add_product(x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
    """``torch.addmm``, where ``x`` has the shape of the result."""
    if not _are_served(a, b, x):
        return torch.addmm(x, a, b, alpha=alpha)
    return _Product.apply(a, b, x, alpha)


def solve(lower: Tensor, b: Tensor, *, transposed: bool = False, unit: bool = False) -> Tensor:
    """``torch.linalg.solve_triangular``, by ``lower`` or else by its transpose."""
    if not (_are_served(lower, b) and lower.shape == (len(b), len(b))):
        matrix = lower.mT if transposed else lower
        return torch.linalg.solve_triangular(matrix, b, upper=transposed, unitriangular=unit)
    if torch.is_grad_enabled():
        return _Solve.apply(lower, b, transposed, unit)
    return _compiled().solve(lower, b, transposed=transposed, unit=unit)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, x: Tensor | None, alpha: float) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.alpha = alpha
        return _compiled().times(a, b) if x is None else _compiled().plus(x, a, b, alpha)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (for_a, for_b, for_x, _) = ctx.saved_tensors, ctx.needs_input_grad
        scaled = grad if ctx.alpha == 1 else grad * ctx.alpha
        a_bar = product(scaled, b.mT) if for_a else None
        return a_bar, product(a.mT, scaled) if for_b else None, grad if for_x else None, None


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, lower: Tensor, b: Tensor, transposed: bool, unit: bool) -> Tensor:
        out = _compiled().solve(lower, b, transposed=transposed, unit=unit)
        ctx.save_for_backward(lower, out)
        ctx.transposed, ctx.unit = transposed, unit
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        lower, out = ctx.saved_tensors
        b_bar = solve(lower, grad, transposed=not ctx.transposed, unit=ctx.unit)
        if not ctx.needs_input_grad[0]:
            return None, b_bar, None, None
        outer = product(out, b_bar.mT) if ctx.transposed else product(b_bar, out.mT)
        return -outer.tril(-ctx.unit), b_bar, None, None
