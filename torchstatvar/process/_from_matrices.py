"""The likelihood of complete data straight from A and Sigma, without the rest of ``Dynamics``."""

import math

import torch
from torch import Tensor

from .._device import defer, ranges_are_wanted
from ..maps import Root, gaussian_terms, has_ordinary_roots, rough_steps
from ._likelihood import Compressed


def likelihood_from_matrices(
    data: Compressed, a: Tensor, sigma: Tensor, beta: Tensor | None, root: Root
) -> Tensor:
    """``data.log_likelihood(to_var(a, sigma, root=root, check=False), beta)``, for one model.

    The first p rows are whitened by the roots that the map has already taken. The data must be
    longer than that. Only first derivatives are right, which is all that a step takes.
    """
    p, m = a.shape[:2]
    steps = rough_steps(a, sigma, root)
    if ranges_are_wanted():
        defer(has_ordinary_roots(a.detach(), steps.roots[0].detach(), steps.whiteners[-1]))
    *early, phi = steps.coefs
    (y, x), first = data.windows(p), data.y[:p]
    y = y.view(-1, m)
    if beta is not None:
        first = torch.addmm(first, data.x[:p], beta, alpha=-1)
        y = torch.addmm(y, x.flatten(0, 1), beta, alpha=-1)
    first = first.to(phi)
    now, past = y.to(phi).view(-1, (p + 1) * m).split([m, p * m], -1)
    log_det, squares = gaussian_terms(sigma, torch.addmm(now, past, phi.mT, alpha=-1).mT)

    zeros = torch.zeros_like(phi)
    padded = [zeros, *(part for row in early for part in (zeros[:, row.shape[-1] :], row))]
    predicted = torch.cat(padded, -1).view(m * p, -1) @ first.flip(0).flatten()
    error = (first - predicted.view(m, p).mT)[..., None]
    # With w = S^-1 e, the gradient of w'w is that of 2 u'(e - S w) at a fixed w and u = S^-T w.
    white = steps.whiteners @ error.detach()
    nothing = torch.baddbmm(error, steps.roots, white, alpha=-1).flatten()
    slope = (steps.whiteners.mT @ white).flatten() @ nothing
    # The root of row s has the log determinant of Sigma's, and that of every B from lag s on.
    growth = steps.log_dets @ torch.arange(1, p + 1, dtype=phi.dtype, device=phi.device)
    rows = p + data.layout.steps
    cost = (growth + slope).add(squares + white.square().sum(), alpha=0.5).add(log_det, alpha=rows)
    return -rows * m / 2 * math.log(2 * math.pi) - cost
