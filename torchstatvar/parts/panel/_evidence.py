"""Rough estimates of each member's parameters, from its own rows."""

import torch
from torch import Tensor

from ...maps import Root, to_var
from ._rows import MIN_VALUES, MemberRows
from ._vector import Centre, Evidence, Parts

_MAX_STEP = 0.5  # in an entry of A or of Z: one step of scoring is not to be trusted further


def own_levels(rows: MemberRows, coef: Tensor, *, mean: bool) -> tuple[Tensor, list[Tensor]]:
    """How far each member lies above the regression ``coef``, and its rows' deviations."""
    left = [y - x @ coef for y, x in zip(rows.ys, rows.xs, strict=True)]
    levels = torch.stack([x.nanmean(0).nan_to_num() * mean for x in left])
    return levels, [x - level for x, level in zip(left, levels, strict=True)]


def own_variances(rows: MemberRows, deviations: list[Tensor]) -> Tensor:
    """``(member, m)`` mean squares; NaN where there are too few."""
    squares = torch.stack([x.square().nanmean(0) for x in deviations]) + rows.floor
    return squares.where((rows.counts >= MIN_VALUES) & (squares > 0), torch.nan)


@torch.enable_grad()
def slope_of_rows(rows: MemberRows, centre: Centre, members: Tensor, root: Root) -> Tensor:
    """The gradient of each member's log likelihood, at its row of ``members``."""
    own = centre.parts.split(members := members.detach().requires_grad_())
    dyn = to_var(own.a, centre.sigma(own, rows.floor), root=root, check=False)
    total = rows.log_likelihood(dyn, own.coef) + 0 * members.sum()  # even without any rows
    return torch.autograd.grad(total, members)[0]


def weigh_rows(
    rows: MemberRows, a: Tensor, coef: Tensor, sigma: Tensor, root: Root, *, mean: bool
) -> Evidence:
    """Moments for the means and the sds, and one step of scoring from a guess for the rest.

    A is a whitened coefficient: near zero, every pair of rows adds one to each entry's precision.
    """
    centre, dyn = Centre.of(a, coef, sigma), to_var(a, sigma, root=root)
    count, (p, m, _) = len(rows.ys), a.shape
    levels, deviations = own_levels(rows, coef, mean=mean)
    usual = dyn.gamma0.diagonal()
    variance = own_variances(rows, deviations)
    variance, known = variance.where(variance == variance, usual), variance == variance

    seen = [(y == y).to(y) for y in rows.ys]
    squares = torch.stack([x.square().mT @ w for x, w in zip(rows.xs, seen, strict=True)])
    products = torch.stack(
        [x.mT @ e.nan_to_num() for x, e in zip(rows.xs, deviations, strict=True)]
    )
    coefs, coef_precision = coef.repeat(count, 1, 1), squares / variance[:, None]
    if mean:
        rho = dyn.gamma[1].diagonal() / usual
        independent = rows.counts.clamp(max=1) + (rows.counts - 1).relu() * (1 - rho) / (1 + rho)
        coefs[:, 0], coef_precision[:, 0] = coef[0] + levels, independent / variance

    pairs = torch.stack(
        [torch.stack([w[s:].mT @ w[: max(len(w) - s, 0)] for s in range(p + 1)]) for w in seen]
    )
    room = 1 + a.diagonal(dim1=-2, dim2=-1).square()
    row, col = torch.tril_indices(m, m, -1, device=a.device)
    precision = Parts(
        pairs[:, 1:] / (room[..., None] * room[..., None, :]),
        coef_precision,
        2 * (rows.counts - 1) * known,
        4 * pairs[:, 0, row, col],
    )

    log_sd = centre.parts.log_sd + (variance / usual).log() / 2
    own = Parts(a.repeat(count, 1, 1, 1), coefs, log_sd, centre.parts.links.repeat(count, 1))
    slopes = own.split(slope_of_rows(rows, centre, own.join(), root))

    def step(slope: Tensor, information: Tensor) -> Tensor:
        return (slope / information.clamp(min=1)).clamp(-_MAX_STEP, _MAX_STEP)

    estimate = Parts(
        a + step(slopes.a, precision.a),
        coefs + products / squares.clamp(min=1),
        log_sd,
        centre.parts.links + step(slopes.links, precision.links),
    )
    return Evidence(estimate.join(), precision.join())
