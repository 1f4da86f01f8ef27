"""The matrices A of series that follow only their own lags, under correlated noise.

Such a VAR has a diagonal phi. Its A is far from diagonal once the series share a shock and differ
in persistence, because A describes the whitened series.
"""

import torch
from torch import Tensor

from ._forward import whittle
from ._pacf import unconstrain
from ._roots import Root


def from_own_lags(pacf: Tensor, sigma: Tensor, root: Root) -> tuple[Tensor, Tensor]:
    """``from_var`` for a diagonal phi, with no Lyapunov equation to solve and no checks.

    Args:
        pacf: ``(..., p, m)`` partial autocorrelations of each series on its own, in (-1, 1).
        sigma: ``(..., m, m)`` variance of the noise.
        root: as in :func:`~torchstatvar.to_var`.

    Returns:
        ``(..., p, m, m)`` matrices A; and for each lag the matrix that turns the whitened series,
        which A multiplies, back into the series, each with a variance of one. Both are in the
        dtype of ``sigma``.
    """
    gamma = _unit_autocovariances(own_coefficients(pacf.double())) * sigma[..., None, :, :]
    matrices, stars = whittle(gamma, root)
    mixing = stars * stars.square().sum(-1, keepdim=True).rsqrt()
    return unconstrain(matrices, root).to(sigma.dtype), mixing.to(sigma.dtype)


def own_coefficients(pacf: Tensor) -> Tensor:
    """Each series' ``(..., p, m)`` autoregressive coefficients, by Durbin's recursion."""
    coefs = pacf[..., :0, :]
    for last in pacf.split(1, -2):
        coefs = torch.cat([coefs - last * coefs.flip(-2), last], -2)
    return coefs


def _unit_autocovariances(coefs: Tensor) -> Tensor:
    """Gamma_0..Gamma_p of these autoregressions, were they all driven by one noise of variance 1.

    The covariances of series i with series j form a Toeplitz matrix that is not symmetric, whose
    forward predictor is that of j and whose backward predictor is that of i. So Levinson's
    recursion, run down from order p and up again, gives them for every pair at once.
    """
    predictor = coefs[..., None, :].expand(*coefs.shape, -1)
    gamma, predictors = torch.ones_like(predictor[..., :1, :, :]), []
    for _ in range(coefs.shape[-2]):
        predictors.append(predictor)
        earlier, last = predictor[..., :-1, :, :], predictor[..., -1:, :, :]
        growth = (1 - last * last.mT).reciprocal()
        gamma = gamma * growth
        predictor = (earlier + last * earlier.flip(-3).mT) * growth
    for predictor in reversed(predictors):
        gamma = torch.cat([gamma, (predictor * gamma.flip(-3)).sum(-3, keepdim=True)], -3)
    return gamma
