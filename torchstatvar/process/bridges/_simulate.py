"""The compiled simulation as an autograd function."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import as_array, as_tensor, needs_replay, replay
from ...kernels import simulate
from ..definitions import drive_path


class CompiledPath(torch.autograd.Function):
    """``drive_path`` in float64, where ``known`` and ``noise`` have the whole batch shape."""

    @staticmethod
    def forward(ctx: Any, coefs: Tensor, scales: Tensor, known: Tensor, noise: Tensor) -> Tensor:
        count, start = math.prod(scales.shape[:-3]), known.shape[-2]
        which = np.broadcast_to(np.arange(count).reshape(scales.shape[:-3]), noise.shape[:-2])
        shocks = as_array(noise).reshape(-1, *noise.shape[-2:])
        path = np.concatenate([as_array(known).reshape(len(shocks), *known.shape[-2:]), shocks], 1)
        ctx.arrays = (
            as_array(coefs).reshape(count, *coefs.shape[-4:]),
            as_array(scales).reshape(count, *scales.shape[-3:]),
            which.flatten(),
            shocks,
            path,
        )
        ctx.save_for_backward(coefs, scales, known, noise)
        simulate.drive(*ctx.arrays)
        return as_tensor(path[:, start:], noise.shape, noise.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if needs_replay([grad]):
            return replay(lambda *x: [drive_path(*x)], inputs, [grad])
        bars = [np.zeros(ctx.arrays[i].shape) for i in (0, 1, 3, 4)]
        coefs_bar, scales_bar, noise_bar, path_bar = bars
        start = inputs[2].shape[-2]
        path_bar[:, start:] = as_array(grad).reshape(noise_bar.shape)
        simulate.drive_adjoint(*ctx.arrays, *bars)
        found = coefs_bar, scales_bar, path_bar[:, :start], noise_bar
        return tuple(as_tensor(g, x.shape, x.dtype) for g, x in zip(found, inputs, strict=True))
