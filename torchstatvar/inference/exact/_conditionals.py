"""The exact conditional laws of a VAR's parameters, given its first p rows.

Everything is batched over chains. A window is a row and its p lags: ``(..., rows, p + 1, m)``.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...distributions import InverseWishart
from ...maps import eye_like, side_by_side, split_blocks
from ...parts import SeriesModel
from ...priors import Minnesota, SemiConjugate
from ...process import Compressed

Sweep = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From Sigma to a draw of the ``(..., p m, m)`` regression coefficients, and the next Sigma."""
Law = tuple[Tensor, Callable[[Tensor, Tensor], Sweep]]
"""The variances to start from; and the sweep for centred rows, given their lags."""


def sweeps(model: SeriesModel, chains: int) -> Iterator[dict[str, Tensor]]:
    """The states of all chains, for ever. They start with means dispersed as in their prior."""
    prior = model.spec.prior
    variances, law = (minnesota if isinstance(prior, Minnesota) else semi_conjugate)(prior, model)
    # Compressed, so that a sweep's cost ignores the number of rows.
    y, x = Compressed.of(model.y, model.x, model.spec.lags).windows(model.spec.lags)

    def sweep_for(windows: Tensor) -> Sweep:
        return law(windows[..., 0, :], windows[..., 1:, :].flatten(-2))

    sigma, sweep = variances.diag().expand(chains, -1, -1), sweep_for(y)
    coef = (
        model.coef_loc + model.coef_scale * y.new_empty(chains, *model.coef_loc.shape).normal_() / 4
    )
    while True:
        if coef.numel():
            sweep = sweep_for(y - (x.flatten(0, 1) @ coef).unflatten(-2, x.shape[:2]))
        stacked, sigma = sweep(sigma)
        phi = split_blocks(stacked.mT)
        if coef.numel():
            coef = draw_coef(model, y, x, phi, sigma)
        yield {"phi": phi, "sigma": sigma, "coef": coef}


def draw_coef(model: SeriesModel, y: Tensor, x: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
    """The mean's coefficients: ``phi(B) y[t] = phi(B) coef' x[t] + eps[t]`` is linear in them.

    ``y`` and ``x`` are the windows of the series and of the regressors.
    """
    polynomial = torch.cat([eye_like(phi).expand(len(phi), 1, -1, -1), -phi], -3)
    factor = torch.linalg.cholesky(sigma)[..., None, :, :]
    white = torch.linalg.solve_triangular(factor, polynomial, upper=False)
    errors = y.flatten(-2) @ side_by_side(white).mT
    products, weights = torch.einsum("tsa,trb->srab", x, x), white.mT[:, :, None] @ white[:, None]
    precision = torch.einsum("srab,csrij->caibj", products, weights).flatten(3).flatten(1, 2)
    pull = (x.permute(1, 2, 0) @ errors[:, None] @ white).sum(1)
    prior = model.coef_scale**-2
    lower = torch.linalg.cholesky(precision + prior.flatten().diag())
    pull = (pull + prior * model.coef_loc).flatten(1)[..., None]
    half = torch.linalg.solve_triangular(lower, pull, upper=False)
    coef = torch.linalg.solve_triangular(lower.mT, half + torch.randn_like(half), upper=True)
    return coef.reshape(len(phi), *prior.shape)


def minnesota(prior: Minnesota, model: SeriesModel) -> Law:
    """Independent draws of phi under the Minnesota prior, with Sigma at its fixed estimate.

    Times s[i]^2, the precision of equation i is one matrix for all equations, except on the p
    diagonal entries of its own lags. So one inverse and Woodbury's identity serve them all.
    """
    variances, p, m = _residual_variances(model), model.spec.lags, model.dim
    size = torch.arange(1, p + 1).to(variances)[:, None].square() * variances  # (lag, series)
    shared, least = size.flatten() / prior.cross, size.flatten() / max(prior.own, prior.cross)
    extra = size.mT * (1 / prior.own - 1 / prior.cross)
    own = eye_like(size).repeat(p, 1) == 1  # (lag and series, equation)
    penalty = torch.where(own, size.view(-1, 1) / prior.own, shared[:, None])
    beyond = (penalty - least[:, None]).sqrt()
    towards = penalty * prior.first_lag * torch.eye(p * m, m).to(size)

    def given(y: Tensor, x: Tensor) -> Sweep:
        products = x.mT @ x
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(products + shared.diag()))
        root, columns = (
            torch.linalg.cholesky(products + least.diag()),
            inverse.unflatten(-1, (p, m)),
        )
        blocks = torch.einsum("...risi->...irs", columns.unflatten(-3, (p, m)))
        gain = torch.linalg.solve(eye_like(blocks) + extra[..., None] * blocks, extra.diag_embed())

        def sweep(sigma: Tensor) -> tuple[Tensor, Tensor]:
            # Solved by the precision, noise whose variance is that precision is a posterior draw.
            first, second = y.new_empty(2, len(sigma), p * m, m).normal_()
            noise = (root @ first + beyond * second) * variances.sqrt()
            common = inverse @ (x.mT @ y + towards + noise)
            weights = (
                gain * common.unflatten(-2, (p, m)).diagonal(0, -2, -1).mT[..., None, :]
            ).sum(-1)
            return common - torch.einsum("...kri,...ir->...ki", columns, weights), sigma

        return sweep

    return variances, given


def semi_conjugate(prior: SemiConjugate, model: SeriesModel) -> Law:
    """phi given Sigma, and then Sigma given phi, under the semi-conjugate prior.

    The precision of phi, ``Sigma^-1 (x) X'X + I / variance``, is diagonal in the eigenvectors of
    its two factors, so the Kronecker product is never formed.
    """
    law = prior.sigma.distribution(model.dim, model.y)
    df = law.df + len(model.y) - model.spec.lags

    def given(y: Tensor, x: Tensor) -> Sweep:
        strengths, left = torch.linalg.eigh(x.mT @ x)

        def sweep(sigma: Tensor) -> tuple[Tensor, Tensor]:
            variances, right = torch.linalg.eigh(sigma)
            # X'X is semidefinite: an eigenvalue below zero is a rounded zero.
            precision = strengths.relu()[..., None] / variances[..., None, :] + 1 / prior.variance
            pull = left.mT @ (x.mT @ y) @ right / variances[..., None, :]
            coefs = (
                left @ (pull / precision + torch.randn_like(pull) * precision.rsqrt()) @ right.mT
            )
            errors = y - x @ coefs
            scale = law.scale + errors.mT @ errors
            return coefs, InverseWishart(df, scale, validate_args=False).sample()

        return sweep

    return model.y.var(0), given


def _residual_variances(model: SeriesModel) -> Tensor:
    """Of least-squares AR(p) fits to each series, less its least-squares mean."""
    (n, k), p = model.x.shape, model.spec.lags
    if (spare := n - 2 * p - k) < 1:
        raise ValueError(
            f"Too few rows: the Minnesota prior fits an AR({p}) to each series, which needs "
            f"{2 * p + k + 1} rows here, and there are {n}. Use fewer lags."
        )
    y = model.y - model.x @ (torch.linalg.pinv(model.x) @ model.y)
    windows = y.mT.unfold(-1, p + 1, 1)  # each series' oldest lag first, and its own row last
    past, now = windows[..., :-1], windows[..., -1:]
    variances = (now - past @ (torch.linalg.pinv(past) @ now)).square().sum((-2, -1)) / spare
    if (exact := variances <= 1e-20 * model.y.var(0)).any():
        raise ValueError(
            f"Series number {int(exact.nonzero()[0]) + 1} follows exactly from its own lags and "
            "the mean, so the Minnesota prior would give it no noise. Move it to exog."
        )
    return variances
