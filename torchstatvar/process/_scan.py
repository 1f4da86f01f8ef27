"""Recursions over time, in logarithmic depth and linear work."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Parts = Sequence[Tensor]


def scan(
    combine: Callable[[Parts, Parts], Parts],
    apply: Callable[[Parts, Tensor], Tensor],
    steps: Parts,
    start: Tensor,
) -> Tensor:
    """``start``, and the state after each of ``steps``. Time is axis -3.

    ``apply(step, state)`` takes a step, and ``combine(earlier, later)`` makes two into one.
    """
    count = steps[0].shape[-3]
    if not count:
        return start
    even = start
    if count > 1:
        pairs = combine(_rows(steps, 0, count - 1), _rows(steps, 1, count))
        even = scan(combine, apply, pairs, start)
    odd = apply(_rows(steps, 0, count), even[..., : (count + 1) // 2, :, :])
    return _interleave(even, odd, -3)


def affine_scan(matrices: Tensor, offsets: Tensor, start: Tensor, *, both: bool = False) -> Tensor:
    """``start``, and each ``x[t+1] = matrices[t] @ x[t] + offsets[t]``.

    With ``both``, the matrices act on both sides of x, as they do on a variance.
    """

    def apply(step: Parts, x: Tensor) -> Tensor:
        return (step[0] @ x @ step[0].mT if both else step[0] @ x) + step[1]

    def combine(earlier: Parts, later: Parts) -> Parts:
        return later[0] @ earlier[0], apply(later, earlier[1])

    start = start.expand(*offsets.shape[:-3], 1, *offsets.shape[-2:])
    return scan(combine, apply, (matrices, offsets), start)


def linear_scan(transition: Tensor, shocks: Tensor) -> Tensor:
    """``x[t] = transition @ x[t-1] + shocks[t]`` from zero, for ``(..., time, n)`` shocks.

    The transition is constant, so one squaring serves a whole level of the scan.
    """
    steps = shocks.shape[-2]
    if steps < 2:
        return shocks
    pairs = shocks[..., : steps - 1 : 2, :] @ transition.mT + shocks[..., 1::2, :]
    odd = linear_scan(transition @ transition, pairs)
    later = odd[..., : (steps - 1) // 2, :] @ transition.mT + shocks[..., 2::2, :]
    return _interleave(torch.cat([shocks[..., :1, :], later], -2), odd, -2)


def refined_scan(transition: Tensor, shocks: Tensor) -> Tensor:
    """:func:`linear_scan`, with the digits won back that squaring a non-normal matrix loses."""
    states = linear_scan(transition, shocks)
    before = torch.nn.functional.pad(states, (0, 0, 1, -1))
    return states + linear_scan(transition, shocks + before @ transition.mT - states)


def _rows(parts: Parts, start: int, stop: int) -> Parts:
    return [x[..., start:stop:2, :, :] for x in parts]


def _interleave(even: Tensor, odd: Tensor, axis: int) -> Tensor:
    size = odd.shape[axis]
    if even.shape[axis] == size:
        return torch.stack([even, odd], axis).flatten(axis - 1, axis)
    head, tail = even.split([size, 1], axis)
    return torch.cat([_interleave(head, odd, axis), tail], axis)
