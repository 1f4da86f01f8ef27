"""The path that noise drives, in torch: what the kernel mirrors."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...maps import companion, side_by_side
from ._scan import linear_scan

_SHORT = 16  # rows, below which a loop is quicker than a scan


def drive_path(coefs: Tensor, scales: Tensor, known: Tensor, noise: Tensor) -> Tensor:
    """The path after up to p ``known`` rows.

    ``coefs[s]`` predicts from s rows. The first rows are taken one at a time, and the others by a
    scan, unless they are too few to repay its squaring of the companion matrix.
    """
    p, m = coefs.shape[-3:-1]
    start, steps = known.shape[-2], noise.shape[-2]
    stepwise = p - start if steps > max(_SHORT, p * m) else steps
    state = pad(known.flip(-2).flatten(-2), (0, (p - start) * m))[..., None, :]
    rows, blocks = [noise[..., :0, :]], side_by_side(coefs).mT
    for t, shock in enumerate(noise[..., :stepwise, :].unbind(-2), start):
        block, scale = blocks[..., min(t, p), :, :], scales[..., min(t, p), :, :]
        rows.append(state @ block + shock[..., None, :] @ scale.mT)
        state = torch.cat([rows[-1], state[..., :-m]], -1)
    if stepwise < steps:
        shocks = pad(noise[..., stepwise:, :] @ scales[..., p, :, :].mT, (0, (p - 1) * m))
        transition, shocks = companion(coefs[..., p, :, :, :]), torch.cat([state, shocks], -2)
        states = linear_scan(transition, shocks)
        # Squaring a matrix that is far from normal loses digits; one refinement wins them back.
        residual = shocks + pad(states, (0, 0, 1, -1)) @ transition.mT - states
        rows.append((states + linear_scan(transition, residual))[..., 1:, :m])
    return torch.cat(rows, -2)
