"""ATen's operators in terms of simpler ones, and so at last of the primitives of a graph.

A rule is plain torch code, which is recorded in place of its operator. One that returns None, or
whose signature does not fit an overload, leaves the call as it is. Only the values that it gives
count, and not their dtype.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table

from .._dispatch import Filled, capturing
from ..kernels import dense

Rule = Callable[..., Any]

_LOOP_WORK = 128  # multiplications a product; up to here a plain loop needs no copies, and wins
_BLAS_WORK = 2**21  # from here torch's BLAS wins, for all the cost of calling it
_THIN = 60  # rows for each right-hand side, from which it also wins at triangular solves


def _power(x: Any, exponent: Any) -> Tensor | None:
    if isinstance(exponent, Tensor) or exponent not in (-2, -1, -0.5, 0.5, 1, 2, 3):
        return None
    if exponent < 0:
        return x.pow(-exponent).reciprocal()
    return x.sqrt() if exponent == 0.5 else functools.reduce(torch.mul, [x] * int(exponent))


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.clamp_min(min)
    return x if max is None else x.clamp_max(max)


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim)
    return total / (x.numel() // max(total.numel(), 1))


def _any(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return x if dim == [] else x.bool().double().sum(dim, keepdim)  # here, no axes means none


def _positions(x: Tensor, dim: int) -> Tensor:
    """0, 1, 2, ... along an axis of ``x``."""
    return x.new_ones(x.shape, dtype=torch.float64).cumsum(dim) - 1


def _extreme(reduce: Rule, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return reduce(x)
    positions = _positions(x, dim)
    found = positions.where(x == reduce(x, dim, True), positions.max())
    return reduce(x, dim, keepdim), found.amin(dim, keepdim)


def _one_a_row(x: Tensor, dim: int, index: Tensor) -> Tensor | None:
    """Where a sampled ``index`` points, if it picks one entry along ``dim``, as a maximum does."""
    positions = _positions(x, dim)
    if index.shape != positions.sum(dim, True).shape:
        return None
    chosen = index == positions
    _recorder(index).require(chosen.any(dim))  # or else torch raises an error
    return chosen


def _gather(x: Tensor, dim: int, index: Tensor) -> Tensor | None:
    chosen = _one_a_row(x, dim, index)
    return None if chosen is None else x.where(chosen, 0.0).sum(dim, True)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any) -> Tensor | None:
    fits = getattr(source, "shape", index.shape) == index.shape
    chosen = _one_a_row(x, dim, index) if fits else None
    return None if chosen is None else torch.where(chosen, source, x)


def _recorder(*tensors: Tensor) -> Any:
    return capturing(*tensors)


def _by_kernel(kernel: Rule, shape: Any, *matrices: Tensor) -> Tensor:
    """The result of ``kernel(*matrices, out)``, with the batch of each flattened to one axis."""
    out = matrices[0].new_empty(shape, dtype=torch.float64)
    *stacks, written = (x[None].flatten(0, -3) for x in (*matrices, out))
    _recorder(*stacks).launch(kernel, *stacks, Filled(written))
    return out


def _product(a: Tensor, b: Tensor) -> Tensor | None:
    sizes = *a.shape[-2:], b.shape[-1]
    if math.prod(sizes) >= _BLAS_WORK:
        return None
    if math.prod(sizes) <= _LOOP_WORK or 1 in sizes:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    return _by_kernel(dense.multiply, (*a.shape[:-1], b.shape[-1]), a, b)


def _cholesky(x: Tensor, upper: bool = False, check_errors: bool = False) -> Any:
    """A failure fills the rest of the factor with NaN, and ``info`` is then one."""
    if check_errors or not 0 < x.shape[-1] ** 3 < _BLAS_WORK:
        return None
    # The kernel reads the upper triangle, and torch by default the lower one.
    lower = _by_kernel(dense.factorize, x.shape, x if upper else x.mT)
    return lower.mT if upper else lower, lower[..., -1, -1].isnan()


def _solve_triangular(
    a: Tensor, b: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor | None:
    is_thin = a.shape[-1] >= _THIN * b.shape[-1 if left else -2]
    if is_thin or a.shape[-1] * math.prod(b.shape[-2:]) >= _BLAS_WORK:
        return None
    if not left:
        return torch.linalg.solve_triangular(
            a.mT, b.mT, upper=not upper, unitriangular=unitriangular
        ).mT
    if unitriangular:
        a = a.masked_fill(torch.eye(a.shape[-1], dtype=torch.bool), 1)
    batch = torch.broadcast_tensors(a[..., :0, :0], b[..., :0, :0])[0].shape[:-2]
    a, b = a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)
    if upper:  # read backwards, it is lower triangular
        return _by_kernel(dense.solve_lower, b.shape, a.flip(-2, -1), b.flip(-2)).flip(-2)
    return _by_kernel(dense.solve_lower, b.shape, a, b)


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, b, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _running(kernel: Rule, x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    if x.numel() <= 1:
        return x
    rows = x[..., None].flatten(dim % x.dim() + 1)
    return _by_kernel(kernel, rows.shape, rows).view(x.shape)


def _digamma(x: Tensor) -> Tensor:
    out = x.new_empty(x.shape, dtype=torch.float64)
    _recorder(x).launch(dense.digamma, x.flatten(), Filled(out.view(-1)))
    return out


RULES: dict[str, Rule] = {
    # Without their last argument, these three are primitives.
    "add": lambda x, y, alpha: x + y * alpha,
    "sub": lambda x, y, alpha: x - y * alpha,
    "div": lambda x, y, rounding_mode: None if rounding_mode else x / y,
    "rsub": lambda x, y, alpha=1: torch.sub(y, x, alpha=alpha),
    "lerp": lambda x, y, weight: x + (y - x) * weight,
    "reciprocal": lambda x: torch.div(1, x),
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "pow": _power,
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "digamma": _digamma,
    "isnan": lambda x: x != x,
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x == 0),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: (x != 0) * (y != 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: (x != 0) + (y != 0)),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0).double() - (x < 0).double()),
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "clamp": _clamp,
    "relu": lambda x: x.clamp_min(0),
    "mean": _mean,
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False: (
        x.square().sum(dim, keepdim).sqrt() if ord == 2 else None
    ),
    **dict.fromkeys(("any", "_is_any_true"), _any),
    **dict.fromkeys(("all", "_is_all_true"), lambda x, *axes: _any(x == 0, *axes) == 0),
    "max": functools.partial(_extreme, torch.amax),
    "min": functools.partial(_extreme, torch.amin),
    "gather": _gather,
    "scatter": _scatter,
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("mv", "dot"), lambda a, x: (a * x).sum(-1)),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cumsum": functools.partial(_running, dense.running_sum),
    "cumprod": functools.partial(_running, dense.running_product),
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy"), lambda x, **options: x),
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: value,
    "zero": lambda x: 0.0,
}

# Operators whose rules are torch's own decompositions.
# fmt: off
_DECOMPOSED = frozenset({
    "addcmul", "addcdiv", "addmm", "addmv", "baddbmm", "trace", "isinf", "isposinf", "isneginf",
    "nan_to_num", "xlogy", "special_xlog1py", "logaddexp", "logsumexp", "mvlgamma", "softplus",
    "softplus_backward", "sigmoid_backward", "tanh_backward", "threshold_backward", "_softmax",
    "_softmax_backward_data", "_log_softmax", "_log_softmax_backward_data", "log_sigmoid_forward",
    "log_sigmoid_backward", "binary_cross_entropy_with_logits",
})
# fmt: on

QUESTIONS: dict[str, Rule] = {
    "_local_scalar_dense": lambda x: x,
    "equal": lambda x, y: x.shape == y.shape and (x == y).all(),
    "allclose": lambda *args: torch.isclose(*args).all(),
}
"""Operators that hand a value to Python, and that value as a tensor."""


@functools.cache
def rule_for(operator: Any, positional: int, keywords: tuple[str, ...]) -> Rule | None:
    """The rule for an overload of an ATen operator, if it has one that takes such arguments."""
    name = operator.overloadpacket.__name__
    rule: Any = decomposition_table.get(operator) if name in _DECOMPOSED else RULES.get(name)
    rule = inspect.unwrap(rule)  # torch's wrappers only settle the dtype, and import SymPy to do so
    try:
        inspect.signature(rule).bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError:
        return None
    return rule
