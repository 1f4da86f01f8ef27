"""A first estimate of the sites of ``HierarchicalSigma``, by factor analysis."""

import math

import torch
from torch import Tensor

_ROUNDS = 10  # of fitting the factors to the variances and back: a start need not be exact
_LEAST_VARIANCE = 0.01  # of a factor that the data do not show; at zero it would have no gradient
_LEAST_SHARE = 0.01  # of a series' variance that is its own, and not the factors'


def factor_analysis(cov: Tensor, factors: int, rows: float = math.inf) -> tuple[Tensor, Tensor]:
    """Variances d and loadings L, such that ``cov`` is near ``sqrt(d) (I + L L') sqrt(d)``.

    A factor keeps only the variance that stands out from what chance gives in so many ``rows``.

    Returns:
        ``(m,)`` variances, and ``(m, factors)`` loadings with the strongest factor first.
    """
    total = variances = cov.diagonal()
    loadings, chance = cov[:, :0], (1 + math.sqrt(len(cov) / rows)) ** 2
    for _ in range(_ROUNDS if factors else 0):
        sd = variances.sqrt()
        values, vectors = torch.linalg.eigh(cov / sd / sd[:, None])
        excess = (values - chance).clamp(min=_LEAST_VARIANCE)
        loadings = (vectors * excess.sqrt()).flip(-1)[:, :factors]
        variances = total * (1 + loadings.square().sum(-1)).reciprocal().clamp(min=_LEAST_SHARE)
    return variances, loadings


def log_evidence(weights: Tensor, centre: Tensor, squares: Tensor, rows: int) -> Tensor:
    """For each weight w, the log density of errors under ``Sigma ~ IW(m + 1 + w, w centre)``.

    ``squares`` is the sum of the outer products of so many ``rows`` of errors. Terms that do not
    depend on the weight are left out.
    """
    m, factor = len(centre), torch.linalg.cholesky(centre)
    half = torch.linalg.solve_triangular(factor, squares, upper=False)
    values = torch.linalg.eigvalsh(torch.linalg.solve_triangular(factor, half.mT, upper=False))
    df = m + 1 + weights
    fit = (df + rows) * (values.relu() / weights[:, None]).log1p().sum(
        -1
    ) + rows * m * weights.log()
    return ((df + rows) / 2).mvlgamma(m) - (df / 2).mvlgamma(m) - fit / 2
