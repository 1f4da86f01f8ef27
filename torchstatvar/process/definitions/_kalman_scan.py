"""The Kalman filter and smoother in torch, parallel in time: what the kernels mirror.

Each step is described given the state z before it: the state after is N(A z + b, P), and the
step's observations have the likelihood exp(eta' z - z' J z / 2), up to a constant. Two steps in a
row have the same form, so a prefix scan filters. The smoother is a second scan, backwards, which
inverts no state variance.

Everything is float64. Vectors stand as columns, so that many draws share one set of matrices.
"""

import math

import torch
from torch import Tensor

from ...maps import cholesky, eye_like, symmetrize
from ._scan import Parts, scan
from ._state_space import EVENT_DIMS, StateSpace

_BLOCK = 32  # cells absorbed at once under diagonal noise, whose cost is then linear in k
_MAX_STRAIN = 2.0**48  # a variance this much smaller than the terms it came from is only rounding


def scan_infer(model: StateSpace, seen: Tensor, y: Tensor, smooth: bool) -> tuple[Tensor, ...]:
    """The log likelihood of the ``seen`` cells, and the filtered or smoothed moments."""
    drift = y.new_zeros(model.transition.shape[-1], 1)
    total, mean, cov, steps = _filter(model, seen, y[..., None], drift)
    if smooth:
        r, var = _run_back(model.transition, steps)
        mean, cov = mean + cov @ r, symmetrize(cov - cov @ var @ cov)
    return total[..., 0], mean[..., 0], cov


def scan_solve(model: StateSpace, seen: Tensor, y: Tensor, drift: Tensor) -> Tensor:
    """Smoothed means when ``drift[t]`` is added to each state. Axis 0 of all three is the draw."""
    _, mean, cov, steps = _filter(model, seen, y.movedim(0, -1), drift.movedim(0, -1))
    r, _ = _run_back(model.transition, steps)
    return (mean + cov @ r).movedim(-1, 0)


def _filter(
    model: StateSpace, seen: Tensor, y: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor, Tensor, Parts]:
    """The log likelihood, the filtered moments, and each row's effect on its predicted state."""
    shapes = (x.shape[:-n] for x, n in zip(model, EVENT_DIMS, strict=True))
    shape = *torch.broadcast_shapes(y.shape[:-3], *shapes), y.shape[-3], -1, -1
    f, q, p0 = (x[..., None, :, :] for x in model[:3])
    first = (torch.arange(y.shape[-3], device=y.device) == 0)[:, None, None]
    fresh = symmetrize(torch.where(first, p0, q)).expand(shape)
    drift = drift.expand(shape)
    _, steps = _observe(model, seen, y, torch.where(first, 0.0, f), drift, fresh)
    _, mean, cov, _, _ = scan(_combine, steps)
    predicted = f @ _shift(mean, 1) + drift, f @ _shift(cov, 1) @ f.mT + fresh
    total, steps = _observe(model, seen, y, eye_like(f), *predicted)
    return total, mean, cov, steps


def _observe(
    model: StateSpace, seen: Tensor, y: Tensor, a: Tensor, b: Tensor, p: Tensor
) -> tuple[Tensor, Parts]:
    """Condition every state N(a z + b, p) on its own row; also the log likelihood at z = 0."""
    diagonal = model.obs_cov.shape[-1] == 1
    size = _BLOCK if diagonal else y.shape[-2]
    before = p.detach().diagonal(dim1=-2, dim2=-1)[..., None]
    total, eta, j = y.new_zeros(()), y.new_zeros(()), y.new_zeros(())
    blocks = (x.split(size, -2) for x in (seen[..., None], y, model.obs_matrix, model.obs_cov))
    for mask, cells, c, r in zip(*blocks, strict=True):
        # A missing cell becomes unit noise that loads on nothing.
        cells, c = torch.where(mask, cells, 0.0), torch.where(mask, c, 0.0)
        r = torch.diag_embed(r[..., 0]) if diagonal else r
        cp = c @ p
        s = symmetrize(cp @ c.mT + torch.where(mask & mask.mT, r, eye_like(r)))
        whitener = torch.linalg.solve_triangular(cholesky(s), eye_like(s), upper=False)
        sizes = s.diagonal(dim1=-2, dim2=-1)[..., None] + c.square() @ before
        whitener = whitener + torch.where(whitener.square() @ sizes > _MAX_STRAIN, math.nan, 0.0)
        gain, load, error = (whitener @ x for x in (cp, c @ a, cells - c @ b))
        a, b, p = a - gain.mT @ load, b + gain.mT @ error, p - gain.mT @ gain
        eta, j = eta + load.mT @ error, j + load.mT @ load
        log_pivots = whitener.diagonal(dim1=-2, dim2=-1).log()[..., None]
        norms = torch.where(mask, math.log(2 * math.pi) / 2 - log_pivots, 0.0)
        total = total - (norms + error.square() / 2).sum((-3, -2))
    return total, (a, b, p, eta, j)


def _combine(earlier: Parts, later: Parts) -> Parts:
    a1, b1, p1, eta1, j1 = earlier
    a2, b2, p2, eta2, j2 = later
    inverse = torch.linalg.inv_ex(eye_like(p1) + p1 @ j2).inverse
    onward, back = a2 @ inverse, (inverse @ a1).mT
    return (
        onward @ a1,
        onward @ (b1 + p1 @ eta2) + b2,
        symmetrize(onward @ p1 @ a2.mT) + p2,
        back @ (eta2 - j2 @ b1) + eta1,
        symmetrize(back @ j2 @ a1) + j1,
    )


def _run_back(transition: Tensor, steps: Parts) -> tuple[Tensor, Tensor]:
    """The slope and curvature, at each filtered mean, of the log likelihood of the later rows."""

    def combine(later: Parts, earlier: Parts) -> Parts:
        (a2, r2, var2), (a1, r1, var1) = later, earlier
        return a2 @ a1, a1.mT @ r2 + r1, a1.mT @ var2 @ a1 + var1

    a, _, _, eta, j = steps
    f = transition[..., None, :, :]
    _, r, var = (x.flip(-3) for x in scan(combine, [x.flip(-3) for x in (f @ a, eta, j)]))
    return f.mT @ _shift(r, -1), f.mT @ _shift(var, -1) @ f


def _shift(x: Tensor, by: int) -> Tensor:
    """Move ``x`` later in time, bringing in zeros."""
    return torch.nn.functional.pad(x, (0, 0, 0, 0, by, -by))
