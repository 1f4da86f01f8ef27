"""The compiled elimination of missing cells, and its autograd function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import as_array, needs_replay, replay
from ...kernels import gaps
from ..definitions import eliminate


def run_elimination(
    columns: Tensor, errors: Tensor, missing: Tensor, noise: Tensor | None, learn: bool
) -> tuple[np.ndarray, ...]:
    """The two results of ``eliminate``, the filled series' errors, and the columns' gradient."""
    batch, event = errors.shape[:-2], errors.shape[-2:]
    blocks = as_array(columns, (*batch, *columns.shape[-3:])).reshape(-1, *columns.shape[-3:])
    mask = np.array(np.broadcast_to(missing.numpy(), errors.shape), order="C").reshape(-1, *event)
    final = as_array(errors).reshape(mask.shape).copy()
    fill = np.zeros(mask.shape) if noise is None else as_array(noise).reshape(mask.shape).copy()
    out, bar = np.empty(len(mask)), np.zeros((len(mask) * learn, *blocks.shape[1:]))
    gaps.eliminate(blocks, final, mask, fill, out, bar, gaps.allocate(mask, blocks.shape[1] - 1))
    return out.reshape(batch), fill.reshape(errors.shape), final.reshape(errors.shape), bar


class CompiledElimination(torch.autograd.Function):
    """The log integral of ``eliminate``, with its gradient taken at once."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, errors: Tensor, missing: Tensor, learn: bool) -> Tensor:
        learn = learn and any(ctx.needs_input_grad)
        out, _, ctx.errors, ctx.bar = run_elimination(columns, errors, missing, None, learn)
        ctx.save_for_backward(columns, errors, missing)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        columns, errors, missing = ctx.saved_tensors
        if needs_replay([grad]):
            found = replay(lambda b, e: eliminate(b, e, missing)[:1], (columns, errors), [grad])
            return *found, None, None
        weights = grad.numpy(force=True)[..., None, None]
        bar = ctx.bar.reshape(*grad.shape, *columns.shape[-3:]) * weights[..., None]
        columns_bar = torch.from_numpy(bar).sum_to_size(columns.shape)
        return columns_bar, torch.from_numpy(ctx.errors * -weights), None, None
