"""Prefix scans over time, in logarithmic depth and linear work."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Parts = Sequence[Tensor]


def scan(combine: Callable[[Parts, Parts], Parts], parts: Parts) -> Parts:
    """Every prefix under the associative ``combine(earlier, later)``. Time is axis -3."""
    steps = parts[0].shape[-3]
    if steps < 2:
        return parts
    odd = scan(combine, combine(_rows(parts, 0, steps - 1, 2), _rows(parts, 1, steps, 2)))
    even = _rows(parts, 0, 1)
    if steps > 2:
        later = combine(_rows(odd, 0, (steps - 1) // 2), _rows(parts, 2, steps, 2))
        even = [torch.cat(pair, -3) for pair in zip(even, later, strict=True)]
    return [_interleave(a, b, -3) for a, b in zip(even, odd, strict=True)]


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


def _rows(parts: Parts, start: int, stop: int, step: int = 1) -> Parts:
    return [x[..., start:stop:step, :, :] for x in parts]


def _interleave(even: Tensor, odd: Tensor, axis: int) -> Tensor:
    size = odd.shape[axis]
    head, tail = even.split([size, even.shape[axis] - size], axis)
    return torch.cat([torch.stack([head, odd], axis).flatten(axis - 1, axis), tail], axis)
