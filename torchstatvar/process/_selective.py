"""The recurrence of the selective layer, whose blocks are mapped anew at each step.

With ``L L' = A A' + leak^2 I``, a step is ``x[t] = L^-1 (A x[t-1] + leak drive[t])``. That is
``[phi, root] @ [x[t-1], drive[t]]`` for the map of ``A / leak``, whose rows are orthonormal.

The blocks are the last axis of every argument, so that a kernel takes several in one vector.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from .._dispatch import needs_replay, replay, takes_kernels
from ..maps import eye_like
from ._recurrence import needs_plain_operators, recur_in_torch

# The leak's square is raised by this much of A's. That bounds the condition of [A, leak I] by a
# million, so its rows come out orthonormal to 1e-9 whatever the weights and the input are.
_FLOOR = 1e-12


def selective_recurrence(a: Tensor, leak: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """The states, in the shape and the precision of ``drive``, which is float32 or float64.

    Args:
        a: ``(batch, time, n * n, blocks)``, with at least one step.
        leak: ``(batch, time, 1, blocks)``, positive.
        drive: ``(batch, time, n, blocks)``.
        start: ``(batch, n, blocks)``, the state before the first step.
    """
    return (_in_torch if needs_plain_operators() else _recur)(a, leak, drive, start)


def orthonormal_rows(rows: Tensor) -> Tensor:
    """``L^-1 rows``, where ``L L' = rows rows'``, by modified Gram-Schmidt.

    Unlike QR, this is a few operations for a batch of any size, all of which ONNX has.
    """
    done = []
    for _ in range(rows.shape[-2]):
        first, rows = rows[..., :1, :], rows[..., 1:, :]
        done.append(first := first / (first * first).sum(-1, keepdim=True).sqrt())
        if rows.shape[-2]:
            rows = rows - (rows * first).sum(-1, keepdim=True) * first
    return torch.cat(done, -2)


def _by_block(x: Tensor) -> Tensor:
    """The blocks as a batch axis, after the first, and in float64."""
    return x.movedim(-1, 1).double()


def _map(a: Tensor, leak: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """``[phi, root]``, and the leak with its floor, of arguments that are by block."""
    leak = (leak * leak + _FLOOR * (a * a).sum(-1, keepdim=True)).sqrt()[..., None]
    a = a.unflatten(-1, (n, n))
    return orthonormal_rows(torch.cat([a, leak * eye_like(a)], -1)), leak


def _in_torch(*inputs: Tensor) -> Tensor:
    a, leak, drive, start = map(_by_block, inputs)
    phi, root = _map(a, leak, drive.shape[-1])[0].chunk(2, -1)
    x = recur_in_torch(phi, (root @ drive[..., None])[..., 0], start)
    return x.movedim(1, -1).to(inputs[2].dtype)


def _adjoint_in_torch(*inputs: Tensor) -> list[Tensor]:
    a, leak, drive, start, x, x_bar = map(_by_block, inputs)
    q, floored = _map(a, leak, n := drive.shape[-1])
    phi, root = q.chunk(2, -1)
    backwards = phi.mT.flip(-3).roll(1, -3), x_bar.flip(-2), torch.zeros_like(start)
    g = recur_in_torch(*backwards).flip(-2)[..., None]
    z = torch.cat([torch.cat([start[..., None, :], x[..., :-1, :]], -2), drive], -1)[..., None]
    outer, z_bar = g * (q @ z).mT, (q.mT @ g)[..., 0]
    through_factor = (outer.tril() + outer.tril(-1).mT) @ phi
    a_bar = (root.mT @ (g * z[..., :n, :].mT - through_factor) / floored).flatten(-2)
    # A and the leak can be scaled together without effect, which gives one slope from the other.
    pull = -(a_bar * a).sum(-1, keepdim=True) / floored[..., 0].square()
    bars = a_bar + _FLOOR * pull * a, pull * leak, z_bar[..., n:], z_bar[..., 0, :n]
    return [bar.movedim(1, -1).to(inputs[2].dtype).contiguous() for bar in bars]


def _for_kernel(inputs: Sequence[Tensor]) -> tuple[Any, ...] | None:
    """The first arguments of either kernel, if it can take these inputs."""
    n, blocks = inputs[2].shape[-2:]
    if not takes_kernels(*inputs) or n > kernels.selective.MAX_BLOCK:
        return None
    tiny, work = torch.finfo(inputs[2].dtype).tiny, kernels.selective.allocate(n, blocks)
    return (0,) * n, _arrays(inputs), _FLOOR, tiny, work


def _arrays(tensors: Sequence[Tensor]) -> tuple[Any, ...]:
    return tuple(x.contiguous().numpy(force=True) for x in tensors)


@torch.library.custom_op("torchstatvar::selective_recurrence", mutates_args=())
def _recur(a: Tensor, leak: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    if (given := _for_kernel((a, leak, drive, start))) is None:
        return _in_torch(a, leak, drive, start).contiguous()
    kernels.selective.recur(*given, (x := drive.new_empty(drive.shape)).numpy())
    return x


@torch.library.custom_op(
    "torchstatvar::selective_adjoint",
    mutates_args=(),
    schema="(Tensor[] inputs, Tensor x, Tensor x_bar) -> Tensor[]",  # torch 2.6 cannot infer it
)
def _adjoint(inputs: list[Tensor], x: Tensor, x_bar: Tensor) -> list[Tensor]:
    if (given := _for_kernel(inputs)) is None:
        return _adjoint_in_torch(*inputs, x, x_bar)
    bars = [part.new_empty(part.shape) for part in inputs]
    kernels.selective.recur_adjoint(*given, *_arrays((x, x_bar)), _arrays(bars))
    return bars


def _backward(ctx: Any, x_bar: Tensor) -> tuple[Tensor | None, ...]:
    *inputs, x = ctx.saved_tensors
    if not torch.compiler.is_compiling() and needs_replay([x_bar]):
        return replay(lambda *parts: [_in_torch(*parts)], inputs, [x_bar])
    return tuple(_adjoint(inputs, x, x_bar))


_recur.register_fake(lambda a, leak, drive, start: drive.new_empty(drive.shape))
_adjoint.register_fake(lambda inputs, x, x_bar: [part.new_empty(part.shape) for part in inputs])
_recur.register_autograd(
    _backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs, output)
)
