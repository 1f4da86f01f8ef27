"""The compiled reverse map as an autograd function."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import as_array, needs_replay, replay
from ..kernels import reverse, reverse_adjoint
from ._recursions import reverse_map
from ._roots import Root


@functools.lru_cache(maxsize=16)
def _shapes(a: torch.Size) -> tuple[tuple[int, int, int], tuple[tuple[int, ...], ...]]:
    """The size of the batch, p and m; and the shape of each field."""
    *batch, p, m, _ = a
    leading = (p,), (p,), (), (p + 1,), (p, p), (p + 1,)
    return (math.prod(batch), p, m), tuple((*batch, *x, m, m) for x in leading)


class CompiledReverseMap(torch.autograd.Function):
    """The fields of ``reverse_map`` in ``dtype``, and then their largest strain."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, cov: Tensor, root: Root, from_sigma: bool, dtype: torch.dtype
    ) -> tuple[Any, ...]:
        (n, p, m), shapes = _shapes(a.shape)
        flags = (root == "symmetric", from_sigma)
        results = coefs, scales, pacf, gamma = reverse.allocate(n, p, m)
        tapes = reverse.allocate_tape(n if any(ctx.needs_input_grad) else 1, p, m)
        scratch = np.empty((reverse.SCRATCH, m, m))
        inputs = as_array(a).reshape(n, p, m, m), as_array(cov).reshape(n, m, m)
        eps = torch.finfo(dtype).eps
        strain = reverse.reverse_map(*inputs, *flags, True, eps, *results, tapes, scratch)
        if from_sigma and len(tapes) == n:  # the kernel has made it symmetric
            sigma = tapes[:, p, reverse.VARIANCE].copy()
        elif from_sigma:
            sigma = 0.5 * (inputs[1] + inputs[1].swapaxes(1, 2))
        else:
            sigma = np.einsum("nik,njk->nij", scales[:, p], scales[:, p])
        ctx.save_for_backward(a, cov)
        ctx.set_materialize_grads(False)
        ctx.kept = root, from_sigma, dtype, inputs[0], (coefs, pacf, gamma, tapes)
        # What the adjoint will read is copied, since the caller may write to a field.
        arrays = coefs[:, p].copy(), pacf.copy(), sigma, gamma.copy(), coefs[:, :p].copy(), scales
        fields = map(torch.from_numpy, map(np.ndarray.reshape, arrays, shapes))
        return *(fields if dtype == torch.float64 else (x.to(dtype) for x in fields)), strain

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        a, cov = ctx.saved_tensors
        root, from_sigma, dtype, matrices, recorded = ctx.kept
        grads = grads[:-1]
        if needs_replay(grads):
            found = replay(
                lambda a, cov: reverse_map(a.double(), cov.double(), root, from_sigma).to(dtype),
                (a, cov),
                grads,
            )
            return *found, None, None, None
        n, p, m, _ = shape = matrices.shape
        seeds = coefs_bar, scales_bar, pacf_bar, gamma_bar = reverse.allocate(n, p, m)
        a_bar, cov_bar = np.zeros(shape), np.zeros((n, m, m))
        fields = coefs_bar[:, p], pacf_bar, cov_bar, gamma_bar, coefs_bar[:, :p], scales_bar
        for seed, grad in zip(fields, grads, strict=True):
            if grad is not None:
                seed[...] = as_array(grad).reshape(seed.shape)
        reverse_adjoint.reverse_map_adjoint(
            matrices,
            root == "symmetric",
            from_sigma,
            grads[3] is not None,
            *recorded,
            *seeds,
            a_bar,
            cov_bar,
            reverse_adjoint.allocate_bars(p, m),
            np.empty((reverse.SCRATCH, m, m)),
        )
        # Autograd casts these to the inputs' precision.
        found = (
            torch.from_numpy(a_bar.reshape(a.shape)),
            torch.from_numpy(cov_bar.reshape(cov.shape)),
        )
        return *found, None, None, None
