"""A stationary first guess from the data."""

import torch
from torch import Tensor

from ..maps import to_var
from ..maps._forward import partial_autocorrelations
from ..maps._pacf import unconstrain
from ..maps._roots import Root
from ..models._observed import ObservedModel


def yule_walker(
    model: ObservedModel, *, ridge: float | None = None, root: Root = "symmetric"
) -> dict[str, Tensor]:
    """Values of "a", "sigma" and "coef": least squares for the mean, then shrunken Yule-Walker.

    Sample autocovariances with divisor n always belong to a stationary process. Adding ``ridge``
    times its diagonal to Gamma_0 keeps that true for m > n, and shrinks A. By default the ridge is
    half the number of coefficients in an equation per row of data.
    """
    y, (n, m), p = model.y, model.y.shape, model.lags
    y = torch.where(y.isnan(), y.nanmean(0), y)
    start = {}
    if model.x.shape[1]:
        start["coef"] = torch.linalg.pinv(model.x) @ y
        y = y - model.x @ start["coef"]
    gamma = torch.stack([y[: max(n - lag, 0)].mT @ y[lag:] / n for lag in range(p + 1)])
    ridge = m * p / (2 * n) if ridge is None else ridge
    gamma[0] += (ridge + 1e-8) * gamma[0].diag().diag()
    gamma /= 1 + ridge
    a = unconstrain(partial_autocorrelations(gamma, root), root)
    return start | {"a": a, "sigma": to_var(a, gamma0=gamma[0], root=root).sigma}
