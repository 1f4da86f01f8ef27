"""ATen's elementwise operators and reductions, in terms of a few primitives.

A rule has its operator's arguments, with a ``Value`` for each tensor. One that returns None, or
whose signature does not fit an overload, leaves that call to torch.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._loops import FUNCTIONS
from ._value import Axes, Value, apply

exp, log, log1p, sqrt, absolute, where, equal, unequal, maximum, minimum = (
    partial(apply, op)
    for op in ("exp", "log", "log1p", "sqrt", "abs", "where", "eq", "ne", "maximum", "minimum")
)
_LARGEST = sys.float_info.max


def _power(x: Any, exponent: Any) -> Value:
    if isinstance(exponent, Value) or exponent not in (-2, -1, -0.5, 0.5, 1, 2, 3):
        return apply("pow", x, exponent)
    size = abs(exponent)
    positive: Any = sqrt(x) if size == 0.5 else math.prod([x] * int(size))
    return 1 / positive if exponent < 0 else positive


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def _log_sigmoid(x: Value) -> Value:
    return minimum(x, 0) - log1p(exp(-absolute(x)))


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) * (1 / beta))


def _times_log(x: Any, logarithm: Any) -> Value | None:
    if not isinstance(x, Value):
        return logarithm * x if x else None
    return where(equal(x, 0) * equal(logarithm, logarithm), 0, x * logarithm)


def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    high, low = _LARGEST if posinf is None else posinf, -_LARGEST if neginf is None else neginf
    finite = where(equal(x, math.inf), high, where(equal(x, -math.inf), low, x))
    return where(equal(x, x), finite, nan or 0)


def _log_add_exp(x: Value, y: Value) -> Value:
    return maximum(x, y) + log1p(exp(where(equal(x, y), 0, -absolute(x - y))))


def _log_sum_exp(x: Value, dim: Axes, keepdim: bool = False) -> Value:
    top = x.reduce("maximum", dim, keepdim=True)
    top = where(absolute(top) < math.inf, top, 0)
    total = log(exp(x - top).reduce("add", dim, keepdim=True)) + top
    return total.reduce("add", dim, keepdim)


def _mean(x: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return x.reduce("add", dim, keepdim) / math.prod(x.shape[axis] for axis in x.axes(dim))


def _norm(x: Value, ord: float = 2, dim: Axes = None, keepdim: bool = False) -> Value | None:
    return sqrt((x * x).reduce("add", dim, keepdim)) if ord == 2 else None


def _cross_entropy(x: Value, y: Value, weight: Any, pos_weight: Any, kind: int) -> Value | None:
    plain = weight is None and pos_weight is None and kind == 0  # no reduction
    return (1 - y) * x - _log_sigmoid(x) if plain else None


def _positions(x: Value, axis: int) -> Value:
    """0, 1, 2, ... along an axis of ``x``."""
    shape = [-1 if i == axis else 1 for i in range(len(x.shape))]
    return Value(x.graph, x.graph.constant(np.arange(x.shape[axis]).reshape(shape)))


def _extreme(op: str) -> Callable[..., Any]:
    def rule(x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return x.reduce(op)
        if not x.shape:
            return x, 0 * equal(x, x)
        (axis,), best = x.axes(dim), x.reduce(op, dim, keepdim=True)
        found = where(equal(x, best), _positions(x, axis), x.shape[axis] - 1)
        return best.reduce(op, dim, keepdim), found.reduce("minimum", dim, keepdim)

    return rule


def _one_a_row(x: Value, dim: int, index: Value) -> Value | None:
    """Where ``index`` points, if it picks one entry along ``dim``, as that of a maximum does."""
    axes = x.axes(dim)
    if not axes or index.shape != tuple(1 if i in axes else n for i, n in enumerate(x.shape)):
        return None
    ((index >= 0) * (index < x.shape[axes[0]])).expect(1)  # or else torch raises an error
    return equal(index, _positions(x, *axes))


def _gather(x: Value, dim: int, index: Value) -> Value | None:
    chosen = _one_a_row(x, dim, index)
    return chosen and where(chosen, x, 0).reduce("add", dim, keepdim=True)


def _scatter(x: Value, dim: int, index: Value, source: Any) -> Value | None:
    fits = not isinstance(source, Value) or source.shape == index.shape
    chosen = _one_a_row(x, dim, index) if fits else None
    return chosen and where(chosen, source, x)


def _reduction(op: str) -> Callable[..., Value]:
    return lambda x, dim=None, keepdim=False, dtype=None: x.reduce(op, dim, keepdim)


def _truth(op: str) -> Callable[..., Value]:
    def rule(x: Value, dim: Axes = None, keepdim: bool = False) -> Value:
        truths = unequal(x, 0)
        return truths if dim == [] else truths.reduce(op, dim, keepdim)  # here, no axes means none

    return rule


def _all_close(
    x: Value, y: Value, rtol: float = 1e-5, atol: float = 1e-8, nan: bool = False
) -> Any:
    near = (absolute(x - y) <= atol + rtol * absolute(y)) * (absolute(y) < math.inf)
    return RULES["all"](near + equal(x, y) + unequal(x, x) * unequal(y, y) * nan)


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in (*FUNCTIONS, "neg", "eq", "ne", "where")},
    "maximum": maximum,
    "minimum": minimum,
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": lambda x, y: x * y,
    "div": lambda x, y, rounding_mode=None: None if rounding_mode else x / y,
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "lerp": lambda x, y, weight: x + (y - x) * weight,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": _power,
    "lt": lambda x, y: x < y,
    "le": lambda x, y: x <= y,
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "isnan": lambda x: unequal(x, x),
    "isinf": lambda x: equal(absolute(x), math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: equal(x, 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: where(x, y, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: where(x, 1, y)),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, top: (
        grad * where(x * beta > top, 1, _sigmoid(x * beta))
    ),
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), None),
    "log_sigmoid_backward": lambda grad, x, buffer: grad * _sigmoid(-x),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "xlogy": lambda x, y: _times_log(x, log(y)) if isinstance(y, Value) else None,
    "special_xlog1py": lambda x, y: _times_log(x, log1p(y)) if isinstance(y, Value) else None,
    "logaddexp": _log_add_exp,
    "mvlgamma": lambda x, p: (
        sum(apply("lgamma", x - i / 2) for i in range(p)) + p * (p - 1) / 4 * math.log(math.pi)
    ),
    "sum": _reduction("add"),
    "prod": _reduction("mul"),
    "amax": _reduction("maximum"),
    "amin": _reduction("minimum"),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "gather": _gather,
    "scatter": _scatter,
    **dict.fromkeys(("any", "_is_any_true"), _truth("add")),
    **dict.fromkeys(("all", "_is_all_true"), _truth("mul")),
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "logsumexp": _log_sum_exp,
    "_log_softmax": lambda x, dim, half: x - _log_sum_exp(x, dim, keepdim=True),
    "_softmax": lambda x, dim, half: exp(x - _log_sum_exp(x, dim, keepdim=True)),
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: (
        grad - exp(y) * grad.reduce("add", dim, keepdim=True)
    ),
    "_softmax_backward_data": lambda grad, y, dim, dtype: (
        y * (grad - (grad * y).reduce("add", dim, keepdim=True))
    ),
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy"), lambda x, **options: x),
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: value,
    "zero": lambda x: 0.0,
}

# Operators that hand a value to Python, and that value.
QUESTIONS: dict[str, Callable[..., Value]] = {
    "_local_scalar_dense": lambda x: x,
    "equal": lambda x, y: RULES["all"](equal(x, y) if x.shape == y.shape else x * 0),
    "allclose": _all_close,
}
