"""Products with a unit lower triangle ``I + rate * tril(free, -1)``, which skip its zeros."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..._dispatch import needs_replay, replay, takes_adjoints
from ...maps import solve

_PANEL = 128  # rows of a panel: narrower ones skip more zeros, but multiply less efficiently
_MIN_PANELS = 3  # with fewer, the calls cost more than the zeros


def times_triangle(x: Tensor, free: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """``x @ triangle.T`` in the precision of ``x``, and a constant ``rate * tril(free, -1)``."""
    if len(free) >= _MIN_PANELS * _PANEL and takes_adjoints():
        return _InPanels.apply(x, free, rate)
    return _whole(x, free, rate)


def solve_triangle(x: Tensor, lower: Tensor) -> Tensor:
    """``x @ triangle^-1``, given the part of the triangle that :func:`times_triangle` returned."""
    return solve(lower, x.mT, transposed=True, unit=True).mT


def _whole(x: Tensor, free: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    lower = free.to(x.dtype).tril(-1) * rate
    return torch.addmm(x, x, lower.mT), lower.detach()


def _panels(size: int) -> list[tuple[int, int]]:
    count = round(size / _PANEL)
    return list(pairwise(size * i // count for i in range(count + 1)))


class _InPanels(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, free: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        lower = x.new_zeros(free.shape)
        out = x.clone(memory_format=torch.contiguous_format)
        for start, end in _panels(len(free)):
            panel = lower[start:end, :end].copy_(free[start:end, :end]).mul_(rate)
            panel[:, start:].tril_(-1)
            out[:, start:end].addmm_(x[:, :end], panel.mT)
        ctx.save_for_backward(x, free, lower)
        ctx.mark_non_differentiable(lower)
        ctx.set_materialize_grads(False)
        ctx.rate = rate
        return out, lower

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        x, free, lower = ctx.saved_tensors
        if needs_replay([grad]):
            return *replay(lambda *x: _whole(*x, ctx.rate)[:1], (x, free), [grad]), None  # type: ignore[call-arg]
        x_bar = grad.clone(memory_format=torch.contiguous_format)
        free_bar, scaled = torch.zeros_like(free), grad * ctx.rate
        for start, end in _panels(len(free)):
            x_bar[:, :end].addmm_(grad[:, start:end], lower[start:end, :end])
            panel = scaled[:, start:end].mT @ x[:, :end]
            panel[:, start:].tril_(-1)
            free_bar[start:end, :end] = panel
        return x_bar, free_bar, None
