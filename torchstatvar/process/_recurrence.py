"""Linear recurrences, each with a kernel and a parallel form behind it.

That of the sequence layer is one node to ``torch.compile`` and ``torch.export``, at any length.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._checks import broadcast_batches, check_tensor, result_dtype
from .._dispatch import (
    Buffer,
    Launch,
    Operator,
    as_array,
    batch_shapes,
    in_forward_mode,
    takes_kernels,
)
from ._scan import affine_scan, linear_scan

_AXES = {"inputs": "t m", "phi": "t|1 m m", "state": "m"}


def scan(phi: Tensor, inputs: Tensor, state: Tensor | None = None) -> Tensor:
    """The recurrence ``x[t] = phi[t] @ x[t-1] + inputs[t]``, with a matrix for each step.

    CPU tensors take a compiled loop, and others a scan that is parallel in time. Both work in
    float64. Leading dimensions are batch, and broadcast.

    Args:
        phi: ``(..., time, m, m)``, where a time axis of length one means constant.
        inputs: ``(..., time, m)``.
        state: the ``(..., m)`` state before the first step; zero by default.

    Returns:
        The differentiable ``(..., time, m)`` states: float64 if an argument is, or else float32.

    >>> scan(torch.tensor([[[0.5]], [[-1.0]]]), torch.ones(2, 1), torch.tensor([4.0]))
    tensor([[ 3.],
            [-2.]])
    """
    check_tensor("inputs", inputs)
    given = inputs, phi, inputs.new_zeros(inputs.shape[-1:]) if state is None else state
    for name, x in zip(_AXES, given, strict=True):
        check_tensor(name, x)
        if x.device != inputs.device:
            raise ValueError(f"inputs is on {inputs.device}, but {name} is on {x.device}.")
    batch = broadcast_batches(**batch_shapes(_AXES, [x.shape for x in given]))
    rows = torch.cat([x.expand(*batch, -1, -1) for x in (given[2][..., None, :], inputs)], -2)
    return _SCAN(rows, phi.unsqueeze(-3), dtype=result_dtype(*given))[0]


def recur_in_torch(phi: Tensor, inputs: Tensor, state: Tensor) -> Tensor:
    """:func:`scan` in plain operators, for float64 arguments of which ``inputs`` has the batch."""
    if exports_to_onnx():
        return _as_loop(phi, inputs, state)
    phi = phi.expand(*phi.shape[:-3], inputs.shape[-2], -1, -1)
    return affine_scan(phi, inputs[..., None], state[..., None, :, None])[..., 1:, :, 0]


def _as_loop(phi: Tensor, inputs: Tensor, state: Tensor) -> Tensor:
    """The same as one loop of ONNX, for any length. ``state`` has the batch of ``inputs``."""
    from torch._higher_order_ops.scan import scan as loop

    def step(x: Tensor, given: list[Tensor]) -> tuple[Tensor, Tensor]:
        x = (given[0] * x[..., None, :]).sum(-1) + given[1]
        return x, x.clone()

    phi = phi.expand(*phi.shape[:-3], inputs.shape[-2], -1, -1)
    steps = [x.detach().contiguous() for x in (phi.movedim(-3, 0), inputs.movedim(-2, 0))]
    return loop(step, state.detach().contiguous(), steps)[1].movedim(0, -2)


def run_by_kernel(launch: Launch, rows: Buffer, coefs: Buffer) -> tuple[Any, Any]:
    """The path after the first p ``rows``, to which the others are the inputs. All have a batch."""
    x, p = launch.copy(rows), coefs.shape[2]
    launch(kernels.recurrence.run, coefs, x)

    def backward(grad: Buffer) -> tuple[Buffer, Buffer]:
        x_bar, coefs_bar = launch.zeros(x.shape), launch.zeros(coefs.shape)
        x_bar[:, p:] = grad
        launch(kernels.recurrence.run_adjoint, coefs, x, coefs_bar, x_bar)
        return x_bar, coefs_bar

    return [1 * x[:, p:]], backward  # a copy, since the caller may write to it


RUN_AXES = {"rows": "t m", "coefs": "q p m m"}
_SCAN = Operator(
    RUN_AXES,
    lambda rows, phi: [recur_in_torch(phi.squeeze(-3), rows[..., 1:, :], rows[..., 0, :])],
    run_by_kernel,
)


def exports_to_onnx() -> bool:
    """Whether ``torch.onnx.export`` is at work. An eager call is spared the import of it."""
    if torch.jit.is_tracing() and torch.onnx.is_in_onnx_export():
        raise NotImplementedError(
            "The older, tracing exporter cannot write the loop over time. Call torch.onnx.export "
            "with dynamo=True, which needs the package onnxscript."
        )
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


def needs_plain_operators() -> bool:
    """Whether ``torch.func``, forward mode or ONNX is at work: none can use an operator of ours."""
    transformed = torch._C._are_functorch_transforms_active() or in_forward_mode()
    return transformed or exports_to_onnx()


def block_recurrence(phi: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """``x[t] = phi @ x[t-1] + drive[t]`` for a block-diagonal phi, in float32 or float64.

    Args:
        phi: its ``(blocks, block, block)`` blocks.
        drive: ``(batch, time, blocks * block)``, with at least one step.
        start: ``(batch, blocks * block)``, the state before the first step.

    Returns:
        x, in the shape of ``drive``.
    """
    if exports_to_onnx():
        blocks, state = (x.double().unflatten(-1, phi.shape[:2]) for x in (drive, start))
        x = _as_loop(phi.double()[:, None], blocks.transpose(1, 2), state)
        return x.transpose(1, 2).flatten(-2).to(drive.dtype)
    if needs_plain_operators():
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
