"""A stationary first guess from the data."""

import math

import torch
from torch import Tensor

from ...maps import (
    Root,
    autocovariances,
    partial_autocorrelations,
    side_by_side,
    spectral_radius,
    split_blocks,
    to_var,
    unconstrain,
)
from ...priors import Adaptive, HierarchicalSigma, Prior
from ...process.definitions import lagged
from ._base import RegressionModel
from ._moving_average import PREFIX
from ._own_start import OwnLags

_MAX_RADIUS = 0.98  # of a start: persistent, yet far enough inside for A to stay moderate
_PRIOR_ROWS = 2  # what a shrunken Sigma counts for beside the errors


def yule_walker(model: RegressionModel) -> dict[str, Tensor]:
    """Values of "a", "ma_a", "sigma" and "coef", as far as they apply, and of the prior's sites.

    The mean is by least squares, a VAR by shrunken Yule-Walker, and a VARMA by Hannan and Rissanen.
    """
    (coef, y), prior, root = remove_mean(model), model.prior, model.spec.root
    mean = {"coef": coef} if len(coef) else {}
    if own := own_lags_of(model):
        start = noise_start(prior, own.errors, own.errors.square().mean(0).diag())
        return start | prior._start_without_links(own.pacf, start["sigma"], root) | mean
    if model.ma_lags:
        start = hannan_rissanen(y, model.lags, model.ma_lags, None, root)
    else:
        start = autoregression(y, model.lags, None, root)
    if isinstance(prior, Prior):
        if model.ma_lags:
            sites = prior._start({"a": start["ma_a"], "sigma": start["sigma"]}, root)
            start |= {k if k.startswith("sigma") else PREFIX + k: x for k, x in sites.items()}
        if model.lags:
            start |= prior._start(start, root)
    return start | mean


def follows_own_lags(model: RegressionModel) -> bool:
    """Whether the model is a VAR whose prior is centred on each series' own autoregression."""
    return not model.ma_lags and isinstance(model.prior, Adaptive) and model.prior._follows_own_lags


def own_lags_of(model: RegressionModel) -> OwnLags | None:
    """Each series' own autoregression, if the prior is centred on such and they fit well enough."""
    if not follows_own_lags(model):
        return None
    own = OwnLags(remove_mean(model)[1], model.lags)
    return own if own.suffices() else None


def noise_start(prior: object, errors: Tensor, shrunken: Tensor) -> dict[str, Tensor]:
    """Values of "sigma" and of any sites behind it, from ``(n, m)`` errors and a cruder guess."""
    if isinstance(law := getattr(prior, "sigma", None), HierarchicalSigma):
        return law._fit(errors)
    return {"sigma": (errors.mT @ errors + _PRIOR_ROWS * shrunken) / (len(errors) + _PRIOR_ROWS)}


def remove_mean(model: RegressionModel) -> tuple[Tensor, Tensor]:
    """Least-squares coefficients for the mean, and what they leave, with zeros in the gaps."""
    return model.coef_loc.clone(), (model.y - model.x @ model.coef_loc).nan_to_num()


def autoregression(y: Tensor, lags: int, ridge: float | None, root: Root) -> dict[str, Tensor]:
    """Values of "a" and "sigma" for complete, zero-mean ``y``, by shrunken Yule-Walker.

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


def hannan_rissanen(
    y: Tensor, lags: int, ma_lags: int, ridge: float | None, root: Root
) -> dict[str, Tensor]:
    """The same for a VARMA, by regression on past rows and the past errors of a long VAR."""
    (n, m), order = y.shape, lags + ma_lags
    long = max(order, min(order + round(math.log(n)), n // (4 * m)))
    first = autoregression(y, long, ridge, root)
    errors = y - lagged(y, long) @ side_by_side(to_var(**first, root=root, check=False).phi).mT
    x = torch.cat([lagged(rows, k) for rows, k in ((y, lags), (errors, ma_lags)) if k], -1)
    ridge = 1e-6 + (m * order / (2 * n) if ridge is None else ridge)
    products = x.mT @ x
    coefs = torch.linalg.solve(products + ridge * products.diag().diag(), x.mT @ y)
    errors = y - x @ coefs
    sigma = errors.mT @ errors / n
    sigma = (sigma + ridge * sigma.diag().diag()) / (1 + ridge)
    phi, theta = split_blocks(coefs.mT).split([lags, ma_lags])
    parts = {"a": phi, "ma_a": -theta}
    return {k: pull_inside(x, sigma, root) for k, x in parts.items() if len(x)} | {"sigma": sigma}


def pull_inside(phi: Tensor, sigma: Tensor, root: Root) -> Tensor:
    """The A of ``phi``, whose roots are first all shrunk by one factor if any is near the edge."""
    factor = (_MAX_RADIUS / spectral_radius(phi)).clamp(max=1)
    powers = factor ** torch.arange(1, len(phi) + 1, device=phi.device)
    gamma = autocovariances(phi * powers[:, None, None], sigma)
    return unconstrain(partial_autocorrelations(gamma, root), root)
