"""Rules for products, triangular solves, Cholesky factors and running sums."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels import dense
from ._graph import cells_of
from ._value import Value, apply

_LOOP_WORK = 128  # multiplications a product; up to here a plain loop needs no copies, and wins
_BLAS_WORK = 2**21  # from here torch's BLAS wins, for all the cost of calling it


def _stacked(x: Value) -> Value:
    return x.moved(np.reshape, (math.prod(x.shape[:-2]), *x.shape[-2:]))


def _transposed(x: Value) -> Value:
    return x.moved(np.swapaxes, -1, -2)


def _run(kernel: Callable[..., None], shape: tuple[int, ...], *inputs: Value) -> Value:
    """The result of ``kernel(*inputs, out)``."""
    graph = inputs[0].graph
    blocks = [graph.block(x.cells) for x in inputs]
    out = graph.reserve(shape)
    graph.call(kernel, [*blocks, out], [out])
    return Value(graph, cells_of(out))


def _product(a: Value, b: Value) -> Value | None:
    sizes = (*a.shape[-2:], b.shape[-1])
    if math.prod(sizes) >= _BLAS_WORK:
        return None
    if math.prod(sizes) <= _LOOP_WORK or 1 in sizes:
        return (a[..., None] * b[..., None, :, :]).reduce("add", -2)
    shape = (*a.shape[:-1], b.shape[-1])
    a, b = _stacked(a), _stacked(b)
    return _run(dense.multiply, (len(a.cells), *shape[-2:]), a, b).moved(np.reshape, shape)


def _times_vector(a: Value, x: Value) -> Value:
    return (a * x).reduce("add", -1)


def _added(product: Callable[..., Value | None]) -> Callable[..., Value | None]:
    def rule(x: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1) -> Value | None:
        if (found := product(a, b)) is None:
            return None
        return found * alpha + x * beta if beta else found * alpha

    return rule


def _cholesky(x: Value, upper: bool = False, check_errors: bool = False) -> Any:
    """A failure fills the rest of the factor with NaN, and ``info`` is then one."""
    if check_errors or not 0 < x.shape[-1] ** 3 < _BLAS_WORK:
        return None
    # The kernel reads the upper triangle, and torch by default the lower one.
    stack = _stacked(x if upper else _transposed(x))
    lower = _run(dense.factorize, stack.shape, stack).moved(np.reshape, x.shape)
    last = lower[..., -1, -1]
    return _transposed(lower) if upper else lower, apply("ne", last, last)


def _solve_triangular(
    a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value | None:
    if not left:
        found = _solve_triangular(_transposed(a), _transposed(b), not upper, True, unitriangular)
        return found and _transposed(found)
    if upper:  # read backwards, it is lower triangular
        found = _solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], False, True, unitriangular)
        return found and found[..., ::-1, :]
    if a.shape[-1] * math.prod(b.shape[-2:]) >= _BLAS_WORK:
        return None
    if unitriangular:
        diagonal = np.eye(a.shape[-1], dtype=bool)
        a = Value(a.graph, np.where(diagonal, a.graph.constant(1.0), a.cells))
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, sides = (_stacked(x.moved(np.broadcast_to, (*batch, *x.shape[-2:]))) for x in (a, b))
    return _run(dense.solve_lower, sides.shape, a, sides).moved(np.reshape, (*batch, *b.shape[-2:]))


def _cholesky_solve(b: Value, factor: Value, upper: bool = False) -> Value | None:
    lower = _transposed(factor) if upper else factor
    half = _solve_triangular(lower, b, upper=False)
    return half and _solve_triangular(_transposed(lower), half, upper=True)


def _running(kernel: Callable[..., None]) -> Callable[..., Value]:
    def rule(x: Value, dim: int, dtype: Any = None) -> Value:
        if x.cells.size <= 1:
            return x
        axis = dim % len(x.shape)
        rows = x.moved(np.reshape, (math.prod(x.shape[:axis]), x.shape[axis], -1))
        return _run(kernel, rows.shape, rows).moved(np.reshape, x.shape)

    return rule


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("addmm", "baddbmm"), _added(_product)),
    **dict.fromkeys(("mv", "dot"), _times_vector),
    "addmv": _added(_times_vector),
    "trace": lambda x: x.moved(np.diagonal).reduce("add"),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cumsum": _running(dense.running_sum),
    "cumprod": _running(dense.running_product),
    "digamma": lambda x: _run(dense.digamma, (x.cells.size,), x.moved(np.ravel)).moved(
        np.reshape, x.shape
    ),
}
