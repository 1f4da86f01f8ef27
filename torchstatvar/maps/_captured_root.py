"""The symmetric square root as an operator of a captured graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import Filled, Recorder
from ..kernels import roots


def captured_root(recorder: Recorder, x: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric root of ``(..., m, m)`` symmetric matrices, and its inverse."""
    both = _Root.apply(recorder, x.double().reshape(-1, *x.shape[-2:])).to(x.dtype)
    return both[:, 0].reshape(x.shape), both[:, 1].reshape(x.shape)


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recorder: Recorder, x: Tensor) -> Tensor:
        count, *shape = x.shape
        records = torch.from_numpy(np.zeros((count, roots.RECORD, *shape)))
        ctx.recorder, ctx.records = recorder, records
        ctx.scratch = np.empty((roots.SCRATCH, *shape))
        recorder.launch(roots.symmetric_roots, x, True, Filled(records), ctx.scratch)
        return records[:, :2].clone()

    @staticmethod
    def backward(ctx: Any, bars: Tensor) -> tuple[None, Tensor]:
        x_bar = bars.new_zeros(bars[:, 0].shape)
        ctx.recorder.launch(
            roots.symmetric_roots_adjoint, ctx.records, True, bars, Filled(x_bar), ctx.scratch
        )
        return None, x_bar
