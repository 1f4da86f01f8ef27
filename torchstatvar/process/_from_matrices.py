"""The likelihood of complete data straight from A and Sigma, without the rest of ``Dynamics``."""

import math

import numpy as np
import torch
from torch import Tensor

from .._device import constant, defer, ranges_are_wanted
from ..maps import Root, gaussian_terms, has_ordinary_roots, rough_steps
from ._likelihood import Compressed, Layout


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
    rows = data.y if beta is None else torch.addmm(data.y, data.x, beta, alpha=-1)
    order = _order(data.layout, p, rows.device)
    first, later = rows.to(phi).index_select(0, order).split([p, len(order) - p])
    now, past = later.view(-1, (p + 1) * m).split([m, p * m], -1)
    log_det, squares = gaussian_terms(sigma, torch.addmm(now, past, phi.mT, alpha=-1).mT)

    error = first
    if early:
        known = (constant(_earlier(p), first) @ first).view(p, -1)
        error = torch.addmm(first, known, torch.cat(early, -1).mT)
    error = error[..., None]
    # With w = S^-1 e, the gradient of w'w is that of 2 u'(e - S w) at a fixed w and u = S^-T w.
    white = steps.whiteners @ error.detach()
    nothing = torch.baddbmm(error, steps.roots, white, alpha=-1).flatten()
    slope = (steps.whiteners.mT @ white).flatten() @ nothing
    # The root of row s has the log determinant of Sigma's, and that of every B from lag s on.
    growth = steps.log_dets @ torch.arange(1, p + 1, dtype=phi.dtype, device=phi.device)
    count = p + data.layout.steps
    cost = (growth + slope).add(squares + white.square().sum(), alpha=0.5).add(log_det, alpha=count)
    return -count * m / 2 * math.log(2 * math.pi) - cost


def _order(layout: Layout, p: int, device: torch.device) -> Tensor:
    """Which of the rows are the first p, and then each regression's own and its lags."""
    length, stride, _ = layout
    windows = p + np.arange(length)[:, None] + stride * np.arange(p + 1)
    return constant(
        np.append(np.arange(p), windows), torch.empty(0, dtype=torch.long, device=device)
    )


def _earlier(p: int) -> np.ndarray:
    """For each of the first p rows, picks minus those before it, to face its own coefficients."""
    blocks = [(order, lag) for order in range(1, p) for lag in range(1, order + 1)]
    picks = np.zeros((p, len(blocks), p))
    for at, (order, lag) in enumerate(blocks):
        picks[order, at, order - lag] = -1
    return picks.reshape(-1, p)
