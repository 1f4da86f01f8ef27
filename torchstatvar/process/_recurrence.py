"""The recurrence of the sequence layer: one operator, with a kernel and a parallel form behind it.

As an operator it is one node to ``torch.compile`` and ``torch.export``, whatever the length.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._dispatch import as_array, in_forward_mode, takes_kernels
from ._scan import linear_scan


def block_recurrence(phi: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """``x[t] = phi @ x[t-1] + drive[t]`` for a block-diagonal phi, in float32 or float64.

    Args:
        phi: its ``(blocks, block, block)`` blocks.
        drive: ``(batch, time, blocks * block)``, with at least one step.
        start: ``(batch, blocks * block)``, the state before the first step.

    Returns:
        x, in the shape of ``drive``.
    """
    # An operator can have no forward-mode rule, and torch.func does not use its backward one.
    if torch._C._are_functorch_transforms_active() or in_forward_mode():
        return _in_parallel(phi, drive, start)
    if not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and drive.shape[1] == 1:
        return drive + _times(phi, start)[:, None]
    return _recur(phi, drive, start, False)


def _times(phi: Tensor, x: Tensor) -> Tensor:
    """``phi @ x`` for ``(batch, states)``, without a matrix product that autocast would round."""
    return (phi * x.reshape(-1, phi.shape[0], 1, phi.shape[1])).sum(-1).reshape(x.shape)


def _in_parallel(phi: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """The scan, which squares phi again and again.

    It runs in float64, since TF32 or autocast could round the norm of a float32 phi above one.
    """
    drive = torch.cat([drive[:, :1] + _times(phi, start)[:, None], drive[:, 1:]], 1)
    blocks = drive.unflatten(-1, phi.shape[:2]).transpose(1, 2)
    return linear_scan(phi.double(), blocks.double()).transpose(1, 2).flatten(-2).to(drive.dtype)


@torch.library.custom_op("torchstatvar::block_recurrence", mutates_args=())
def _recur(phi: Tensor, drive: Tensor, start: Tensor, reverse: bool) -> Tensor:
    if not takes_kernels(phi, drive, start):
        x = _in_parallel(phi, drive.flip(1) if reverse else drive, start)
        return (x.flip(1) if reverse else x).contiguous()
    x = drive.new_empty(drive.shape)
    given = (part.contiguous().numpy(force=True) for part in (drive, start))
    tiny, work = torch.finfo(x.dtype).tiny, np.empty((2, *phi.shape[:2]))
    kernels.recurrence.recur(as_array(phi.mT), *given, reverse, tiny, x.numpy(), work)
    return x


@_recur.register_fake
def _(phi: Tensor, drive: Tensor, start: Tensor, reverse: bool) -> Tensor:
    return drive.new_empty(drive.shape)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    phi, _, start, ctx.reverse = inputs
    ctx.save_for_backward(phi, start, output)


def _adjoint(ctx: Any, x_bar: Tensor) -> tuple[Tensor | None, ...]:
    """It is written with the operator itself, and so can be differentiated again."""
    phi, start, x = ctx.saved_tensors
    drive_bar = _recur(phi.mT, x_bar, torch.zeros_like(start), not ctx.reverse)
    phi_bar = None
    if ctx.needs_input_grad[0]:
        before = x.roll(-1 if ctx.reverse else 1, 1)
        before[:, -1 if ctx.reverse else 0] = start
        left, right = (v.reshape(-1, *phi.shape[:2]).transpose(0, 1) for v in (drive_bar, before))
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            phi_bar = left.mT @ right
    return phi_bar, drive_bar, _times(phi.mT, drive_bar[:, -1 if ctx.reverse else 0]), None


_recur.register_autograd(_adjoint, setup_context=_keep)
