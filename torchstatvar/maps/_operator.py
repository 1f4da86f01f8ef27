"""The reverse map as an operator of a captured graph."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import Changed, Filled, Recorder
from ..kernels import reverse, reverse_adjoint
from ._dynamics import Dynamics
from ._range import SAFE_STRAIN
from ._roots import Root, symmetrize


def captured_map(
    recorder: Recorder, a: Tensor, cov: Tensor, root: Root, *, from_sigma: bool, check: bool
) -> Dynamics:
    """``to_var``, for inputs of one batch shape and dtype."""
    *batch, p, m, _ = a.shape
    flat = a.double().reshape(math.prod(batch), p, m, m), cov.double().reshape(-1, m, m)
    flags, eps = (root == "symmetric", from_sigma, False), torch.finfo(a.dtype).eps
    coefs, scales, pacf, strain = _ReverseMap.apply(recorder, flags, eps, *flat)
    if check:  # the edge of the range is for ``check_range`` to judge
        recorder.require(strain < SAFE_STRAIN)
    # The rest is in torch, so that a graph which does not read it does not pay for it.
    given = symmetrize(flat[1])
    first, last = (x @ x.mT for x in (scales[:, 0], scales[:, p]))
    sigma, gamma = (given, [first]) if from_sigma else (last, [given])
    for s in range(1, p + 1):
        gamma.append((torch.stack(gamma[::-1], 1) @ coefs[:, s, :s].mT).sum(1))
    fields = coefs[:, p], pacf, sigma, torch.stack(gamma, 1), coefs[:, :p], scales
    return Dynamics(*(x.reshape(*batch, *x.shape[1:]).to(a.dtype) for x in fields))


class _ReverseMap(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, recorder: Recorder, flags: tuple[bool, ...], eps: float, a: Tensor, cov: Tensor
    ) -> tuple[Tensor, ...]:
        n, p, m, _ = a.shape
        *arrays, gamma = reverse.allocate(n, p, m)
        results = coefs, _, pacf = [torch.from_numpy(x) for x in arrays]
        tapes = torch.from_numpy(reverse.allocate_tape(n, p, m))
        scratch = np.empty((reverse.SCRATCH, m, m))
        strain = recorder.launch(
            reverse.reverse_map, a, cov, *flags, eps, *map(Filled, results), gamma, Filled(tapes),
            scratch,
        )  # fmt: skip
        ctx.save_for_backward(a, coefs, pacf, tapes)
        ctx.mark_non_differentiable(strain)
        ctx.rest = recorder, flags, gamma, scratch
        return *results, strain

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (a, coefs, pacf, tapes), (recorder, flags, gamma, scratch) = ctx.saved_tensors, ctx.rest
        seeds = [Changed.copy_of(x) for x in grads[:3]]
        a_bar, cov_bar = a.new_zeros(a.shape), a.new_zeros(a[:, 0].shape)
        recorder.launch(
            reverse_adjoint.reverse_map_adjoint, a, *flags, coefs, pacf, gamma, tapes, *seeds,
            gamma, Changed(a_bar), Changed(cov_bar), reverse_adjoint.allocate_bars(*a.shape[1:3]),
            scratch,
        )  # fmt: skip
        return None, None, None, a_bar, cov_bar
