"""The compiled likelihood of a ``DriftModel`` as an autograd function. Inputs are float64."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import as_array, needs_replay, replay
from ...kernels import drift
from ..definitions import Design, DriftModel, scan_infer


def drift_scratch(model: DriftModel, design: Design) -> tuple[drift.Tape, drift.Work]:
    """The kernel's last two arguments."""
    (steps, regressors), (m, size) = design.regressors.shape, model.phi.shape
    return drift.allocate(steps, m, size, regressors, len(model.log_decay))


class CompiledDrift(torch.autograd.Function):
    """The log likelihood. Its gradient is taken at once, so the tape does not outlive the call."""

    @staticmethod
    def forward(ctx: Any, design: Design, learn: bool, seen: Tensor, *inputs: Tensor) -> Tensor:
        y, *model = map(as_array, inputs)
        bars, u = tuple(map(np.zeros_like, model)), np.empty_like(y[: len(y) * learn])
        data = (as_array(design.regressors), design.firsts), seen.contiguous().numpy(), y
        scratch = drift_scratch(DriftModel(*inputs[1:]), design)
        total = drift.log_likelihood(tuple(model), *data, bars, u, *scratch)
        ctx.design, ctx.bars = design, (-u, *bars)
        ctx.save_for_backward(seen, *inputs)
        return inputs[0].new_tensor(total)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        seen, *inputs = ctx.saved_tensors

        def twin(y: Tensor, *model: Tensor) -> tuple[Tensor, ...]:
            return scan_infer(DriftModel(*model).state_space(ctx.design), seen, y, False)[:1]

        if needs_replay([grad]):
            return None, None, None, *replay(twin, inputs, [grad])
        return None, None, None, *(grad * torch.from_numpy(bar) for bar in ctx.bars)
