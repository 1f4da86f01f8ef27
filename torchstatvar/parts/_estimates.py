"""Stationary first guesses at a VAR or VARMA, from complete ``(n, m)`` series of mean zero."""

import math

import torch
from torch import Tensor

from ..maps import (
    Root,
    autocovariances,
    own_coefficients,
    partial_autocorrelations,
    side_by_side,
    spectral_radius,
    split_blocks,
    to_var,
    unconstrain,
)
from ..process import lagged
from ._model import Values

_MAX_RADIUS = 0.98  # of a start: persistent, yet far enough inside for A to stay moderate
_ROWS_A_SERIES = 3


def is_wide(y: Tensor) -> bool:
    """Whether there are so few rows that a prior says more of each link than the data can."""
    return len(y) < _ROWS_A_SERIES * y.shape[1]


def own_lags(y: Tensor, lags: int) -> tuple[Tensor, Tensor] | None:
    """An autoregression for each series, by Yule-Walker, if that fits well enough.

    Returns:
        The ``(p, m)`` partial autocorrelations and the ``(n, m)`` errors; or None, if the corrected
        Akaike criterion prefers a VAR by least squares.
    """
    (n, m), past = y.shape, lagged(y, lags)
    gamma = torch.cat([y, past], 1).unflatten(1, (-1, m)).mul(y[:, None]).mean(0).mT
    gamma[:, 0] += 1e-8
    pacf = partial_autocorrelations(gamma[..., None, None], "cholesky")[..., 0, 0].mT
    errors = y - (past.unflatten(1, (-1, m)) * own_coefficients(pacf)).sum(1)
    if (spare := n - m * (lags + 1) - 1) > 0 and not is_wide(y):
        linked = y - past @ (torch.linalg.pinv(past) @ y)
        own, full = (torch.logdet(x.mT @ x) for x in (errors, linked))
        if own - full > m * (n + m * lags) / spare - m * (n + lags) / (n - m):
            return None
    return pacf, errors


def yule_walker(y: Tensor, lags: int, ridge: float | None, root: Root) -> Values:
    """Values of "a" and "sigma", by shrunken Yule-Walker.

    Sample autocovariances with divisor n always belong to a stationary process. Adding ``ridge``
    times its diagonal to Gamma_0 keeps that true for m > n, and shrinks A. By default the ridge is
    half the number of coefficients in an equation per row of data.
    """
    n, m = y.shape
    gamma = torch.stack([y[: max(n - lag, 0)].mT @ y[lag:] / n for lag in range(lags + 1)])
    ridge = m * lags / (2 * n) if ridge is None else ridge
    gamma[0] += (ridge + 1e-8) * gamma[0].diag().diag()
    gamma /= 1 + ridge
    a = unconstrain(partial_autocorrelations(gamma, root), root)
    return {"a": a, "sigma": to_var(a, gamma0=gamma[0], root=root).sigma}


def errors_of(y: Tensor, guess: Values, root: Root) -> Tensor:
    """What the VAR of a ``guess`` leaves of the rows."""
    phi = to_var(guess["a"], guess["sigma"], root=root, check=False).phi
    return y - lagged(y, len(phi)) @ side_by_side(phi).mT


def hannan_rissanen(y: Tensor, lags: int, ma_lags: int, ridge: float | None, root: Root) -> Values:
    """Values of "a", "ma_a" and "sigma", by regression on past rows and a long VAR's errors."""
    (n, m), order = y.shape, lags + ma_lags
    long = max(order, min(order + round(math.log(n)), n // (4 * m)))
    errors = errors_of(y, yule_walker(y, long, ridge, root), root)
    x = torch.cat([lagged(rows, k) for rows, k in ((y, lags), (errors, ma_lags)) if k], -1)
    ridge = 1e-6 + (m * order / (2 * n) if ridge is None else ridge)
    products = x.mT @ x
    coefs = torch.linalg.solve(products + ridge * products.diag().diag(), x.mT @ y)
    errors = y - x @ coefs
    sigma = errors.mT @ errors / n
    sigma = (sigma + ridge * sigma.diag().diag()) / (1 + ridge)
    phi, theta = split_blocks(coefs.mT).split([lags, ma_lags])
    parts = {"a": phi, "ma_a": -theta}
    return {k: _pull_inside(x, sigma, root) for k, x in parts.items() if len(x)} | {"sigma": sigma}


def _pull_inside(phi: Tensor, sigma: Tensor, root: Root) -> Tensor:
    """The A of ``phi``, whose roots are first all shrunk by one factor if any is near the edge."""
    factor = (_MAX_RADIUS / spectral_radius(phi)).clamp(max=1)
    powers = factor ** torch.arange(1, len(phi) + 1, device=phi.device)
    gamma = autocovariances(phi * powers[:, None, None], sigma)
    return unconstrain(partial_autocorrelations(gamma, root), root)
