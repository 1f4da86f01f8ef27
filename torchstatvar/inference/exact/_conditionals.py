"""The exact conditional laws of a VAR's parameters, given its first p rows.

Everything is batched over chains. A window is a row and its p lags: ``(..., rows, p + 1, m)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions import InverseWishart
from ...maps import eye_like, side_by_side, split_blocks
from ...parts.var import RegressionModel
from ...priors import Minnesota, SemiConjugate
from ...process import Compressed


class Windows(NamedTuple):
    """The compressed windows of the series and regressors: a sweep's cost ignores their length."""

    y: Tensor
    x: Tensor

    @classmethod
    def of(cls, model: RegressionModel) -> "Windows":
        """Those of the rows after the first p."""
        return cls(*Compressed.of(model.y, model.x, model.lags).windows(model.lags))

    def centred(self, coef: Tensor) -> Tensor:
        """The windows of the series less their mean, for ``(..., k, m)`` coefficients."""
        return self.y - (self.x.flatten(0, 1) @ coef).unflatten(-2, self.x.shape[:2])


def draw_coef(model: RegressionModel, windows: Windows, phi: Tensor, sigma: Tensor) -> Tensor:
    """The mean's coefficients: ``phi(B) y[t] = phi(B) coef' x[t] + eps[t]`` is linear in them."""
    polynomial = torch.cat([eye_like(phi).expand(len(phi), 1, -1, -1), -phi], -3)
    factor = torch.linalg.cholesky(sigma)[..., None, :, :]
    white = torch.linalg.solve_triangular(factor, polynomial, upper=False)
    errors = windows.y.flatten(-2) @ side_by_side(white).mT
    products = torch.einsum("tsa,trb->srab", windows.x, windows.x)
    weights = white.mT[:, :, None] @ white[:, None]
    precision = torch.einsum("srab,csrij->caibj", products, weights).flatten(3).flatten(1, 2)
    pull = (windows.x.permute(1, 2, 0) @ errors[:, None] @ white).sum(1)
    prior = model.coef_scale**-2
    lower = torch.linalg.cholesky(precision + prior.flatten().diag())
    pull = (pull + prior * model.coef_loc).flatten(1)[..., None]
    half = torch.linalg.solve_triangular(lower, pull, upper=False)
    coef = torch.linalg.solve_triangular(lower.mT, half + torch.randn_like(half), upper=True)
    return coef.reshape(len(phi), *prior.shape)


class MinnesotaSweep:
    """phi under the Minnesota prior, with Sigma at its fixed estimate.

    Times s[i]^2, the precision of equation i is one matrix for all equations, except on the p
    diagonal entries of its own lags. So one inverse and Woodbury's identity serve them all.
    """

    def __init__(self, prior: Minnesota, model: RegressionModel) -> None:
        self.variances = _residual_variances(model)
        lags = torch.arange(1, model.lags + 1, dtype=model.y.dtype, device=model.y.device)
        size = lags[:, None].square() * self.variances  # (lag, series)
        self.shared = (size / prior.cross).flatten()
        self.extra = (size / prior.own - size / prior.cross).mT
        own = eye_like(size).repeat(model.lags, 1) == 1  # (lag and series, equation)
        penalty = torch.where(own, (size / prior.own).view(-1, 1), self.shared[:, None])
        self.least = (size / max(prior.own, prior.cross)).flatten()
        self.beyond = (penalty - self.least[:, None]).sqrt()
        self.pull = penalty * prior.first_lag * own
        self.pull[model.dim :] = 0

    def sweep(self, windows: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Independent draws of phi, as many as there are of ``sigma``, which stays as it is."""
        y, x = windows[..., 0, :], windows[..., 1:, :].flatten(-2)
        count, (m, p) = len(sigma), self.extra.shape
        products = x.mT @ x
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(products + self.shared.diag()))
        # Solved by the precision, noise whose variance is that precision gives a posterior draw.
        first, second = y.new_empty(2, count, p * m, m).normal_()
        noise = torch.linalg.cholesky(products + self.least.diag()) @ first + self.beyond * second
        pull = x.mT @ y + self.pull + noise * self.variances.sqrt()
        rough = inverse @ pull
        columns = inverse.unflatten(-1, (p, m))
        blocks = columns.unflatten(-3, (p, m)).diagonal(dim1=-3, dim2=-1).movedim(-1, -3)
        gain = torch.linalg.solve(
            eye_like(blocks) + self.extra[..., None] * blocks, self.extra.diag_embed()
        )
        weights = gain @ rough.unflatten(-2, (p, m)).diagonal(dim1=-2, dim2=-1).mT[..., None]
        coefs = rough - torch.einsum("...ksi,...is->...ki", columns, weights[..., 0])
        return split_blocks(coefs.mT), sigma


class SemiConjugateSweep:
    """phi given Sigma, and Sigma given phi, under the semi-conjugate prior."""

    def __init__(self, prior: SemiConjugate, model: RegressionModel) -> None:
        law = prior.sigma.distribution(model.dim, model.y)
        self.df, self.scale = law.df + len(model.y) - model.lags, law.scale
        self.ridge, self.variances = 1 / prior.variance, model.y.var(0)
        self._last: tuple[Tensor, ...] = ()  # without a mean, the windows never change

    def sweep(self, windows: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """A draw of phi given ``sigma``, and then a new Sigma.

        The precision of phi, ``Sigma^-1 (x) X'X + I / variance``, is diagonal in the eigenvectors
        of its two factors, so the Kronecker product is never formed.
        """
        y, x = windows[..., 0, :], windows[..., 1:, :].flatten(-2)
        if not self._last or self._last[0] is not windows:
            self._last = windows, *torch.linalg.eigh(x.mT @ x)
        _, strengths, left = self._last
        variances, right = torch.linalg.eigh(sigma)
        # X'X is semidefinite: an eigenvalue below zero is a rounded zero.
        precision = strengths.clamp(min=0)[..., None] / variances[..., None, :] + self.ridge
        pull = left.mT @ (x.mT @ y) @ right / variances[..., None, :]
        coefs = left @ (pull / precision + torch.randn_like(pull) * precision.rsqrt()) @ right.mT
        errors = y - x @ coefs
        law = InverseWishart(self.df, self.scale + errors.mT @ errors, validate_args=False)
        return split_blocks(coefs.mT), law.sample()


def _residual_variances(model: RegressionModel) -> Tensor:
    """Of least-squares AR(p) fits to each series, less its least-squares mean."""
    (n, k), p = model.x.shape, model.lags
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
