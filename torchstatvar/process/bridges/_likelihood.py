"""The compiled likelihood as an autograd function."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import as_array, as_tensor, needs_replay, replay
from ...kernels import likelihood
from ..definitions import Layout, log_density

_ONE_PAIR, _ONE = np.zeros((1, 2), np.int64), np.ones(1)


@functools.lru_cache(maxsize=16)
def _pair_up(left: torch.Size, right: torch.Size) -> tuple[tuple[int, ...], np.ndarray]:
    """The broadcast of two batch shapes, and each element's flat index into both."""
    indices = np.broadcast_arrays(*(np.arange(math.prod(s)).reshape(s) for s in (left, right)))
    return indices[0].shape, np.stack(indices, -1).reshape(-1, 2)


def _replay(ctx: Any, inputs: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor | None, ...]:
    twin = functools.partial(log_density, layout=ctx.layout)
    return *replay(lambda *x: [twin(*x)], inputs, [grad]), None


class CompiledSingleDensity(torch.autograd.Function):
    """``log_density`` of one series in float64, with its gradient taken at once.

    A small model's time goes in calls and conversions, of which this makes half as many.
    """

    @staticmethod
    def forward(
        ctx: Any, phi: Tensor, predictors: Tensor, scales: Tensor, rows: Tensor, layout: Layout
    ) -> Tensor:
        coefs = np.concatenate((as_array(predictors), as_array(phi)[None]))[None]
        factors, series, out = as_array(scales)[None], as_array(rows)[None], np.empty(())
        _, steps, m = series.shape
        rows_bar = np.zeros((1, steps * ctx.needs_input_grad[3], m))
        ctx.layout, ctx.bars = layout, (np.zeros(coefs.shape), np.zeros(factors.shape), rows_bar)
        ctx.save_for_backward(phi, predictors, scales, rows)
        likelihood.log_likelihood(
            coefs, factors, series, *layout, _ONE_PAIR, _ONE, out[None], *ctx.bars,
            likelihood.allocate_scratch(m),
        )  # fmt: skip
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if needs_replay([grad]):
            return _replay(ctx, inputs, grad)
        weight = grad.item()  # zero under a mask, which must also hide a gradient that overflowed
        coefs, scales, rows = (weight * x[0] if weight else np.zeros(x.shape[1:]) for x in ctx.bars)
        rows_bar = torch.from_numpy(rows) if len(rows) else None
        return *map(torch.from_numpy, (coefs[-1], coefs[:-1], scales)), rows_bar, None


class CompiledLogDensity(torch.autograd.Function):
    """``log_density``, without copying whatever is shared across the batch."""

    @staticmethod
    def forward(
        ctx: Any, phi: Tensor, predictors: Tensor, scales: Tensor, rows: Tensor, layout: Layout
    ) -> Tensor:
        p, m = phi.shape[-3:-1]
        batch, pairs = _pair_up(phi.shape[:-3], rows.shape[:-2])
        coefs = np.concatenate(
            [as_array(predictors).reshape(-1, p, p, m, m), as_array(phi).reshape(-1, 1, p, m, m)], 1
        )
        arrays = (
            coefs,
            as_array(scales).reshape(-1, p + 1, m, m),
            as_array(rows).reshape(-1, *rows.shape[-2:]),
        )
        ctx.save_for_backward(phi, predictors, scales, rows)
        ctx.arrays, ctx.layout, ctx.pairs = arrays, layout, pairs
        out, scratch = np.empty(len(pairs)), likelihood.allocate_scratch(m)
        # With zero weights no adjoint is written, so the inputs can stand in for them.
        weights = np.zeros(len(pairs))
        likelihood.log_likelihood(*arrays, *layout, pairs, weights, out, *arrays, scratch)
        return as_tensor(out, batch, rows.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if needs_replay([grad]):
            return _replay(ctx, inputs, grad)
        coefs, scales, rows = ctx.arrays
        with_rows = ctx.needs_input_grad[3]
        coefs_bar, scales_bar = np.zeros(coefs.shape), np.zeros(scales.shape)
        rows_bar = np.zeros((len(rows), rows.shape[1] * with_rows, rows.shape[2]))
        likelihood.log_likelihood(
            *ctx.arrays,
            *ctx.layout,
            ctx.pairs,
            as_array(grad).reshape(-1),
            np.empty(len(ctx.pairs)),
            coefs_bar,
            scales_bar,
            rows_bar,
            likelihood.allocate_scratch(rows.shape[2]),
        )
        bars = coefs_bar[:, -1], coefs_bar[:, :-1], scales_bar, rows_bar
        found = zip(bars, inputs, ctx.needs_input_grad, strict=False)
        return *(as_tensor(g, x.shape, x.dtype) if needed else None for g, x, needed in found), None
