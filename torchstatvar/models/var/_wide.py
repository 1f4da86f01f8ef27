"""A table with few rows for its series: its prior and a first guess, from their own lags."""

from typing import Any

import torch
from torch import Tensor

from ...maps import Root, matrix_root, partial_autocorrelations, unconstrain
from ...priors import AnchoredSigma, HierarchicalSigma, Prior

_MAX_NARROW_DIM = 64
_MIN_ROWS_A_SERIES = 3  # with as many, a table is not wide
_PRIOR_ROWS = 0.1  # of a series' whole variance, so that one with hardly any rows has a scale


def prior_for(prior: Any, x: Tensor, lags: int) -> Any:
    """``prior``, anchored if it asks for that and the ``(n, m)`` deviations ``x`` are wide."""
    rows, dim = x.shape
    if dim <= _MAX_NARROW_DIM or rows >= _MIN_ROWS_A_SERIES * dim or not isinstance(prior, Prior):
        return prior
    if type(prior.sigma) is not HierarchicalSigma or not prior.sigma.anchor:
        return prior
    errors = own_errors(x, lags)
    squares = errors.square().nansum(0) + _PRIOR_ROWS * x.square().nanmean(0)
    spare = ((errors == errors).sum(0) - lags).clamp(min=0).to(x.dtype)
    return prior._anchored(squares / (spare + _PRIOR_ROWS), lags)


def anchor_of(prior: Any) -> AnchoredSigma | None:
    """The prior's prior for Sigma, if that is anchored."""
    sigma = getattr(prior, "sigma", None)
    return sigma if isinstance(sigma, AnchoredSigma) else None


def own_errors(x: Tensor, lags: int) -> Tensor:
    """What least squares on its own lags leaves of each series; NaN where any of those is."""
    windows = torch.nn.functional.pad(x.mT, (lags, 0), value=torch.nan).unfold(-1, lags + 1, 1)
    complete = ~windows.isnan().any(-1, keepdim=True)
    past, now = windows.where(complete, 0.0).split([lags, 1], -1)
    return (now - past @ (torch.linalg.pinv(past) @ now)).where(complete, torch.nan)[..., 0].mT


def own_autoregressions(
    x: Tensor, lags: int, anchor: AnchoredSigma, root: Root
) -> dict[str, Tensor]:
    """Values of "sigma", and of a diagonal "a" by Yule-Walker, for complete, zero-mean ``x``."""
    sigma = anchor.mean_given(own_errors(x, lags)[lags:])
    gamma = _whitened_products(x, sigma, lags, root).diagonal(0, 1, 2).mT[..., None, None]
    own = unconstrain(partial_autocorrelations(gamma, root), root)
    return {"a": own[..., 0, 0].mT.diag_embed(), "sigma": sigma}


def with_links(a: Tensor, x: Tensor, sigma: Tensor, root: Root) -> Tensor:
    """A diagonal ``a``, with an unshrunken estimate of each other entry, of variance ``1 / n``."""
    links = _whitened_products(own_errors(x, len(a)).nan_to_num(), sigma, len(a), root)[1:]
    return a + links - links.diagonal(0, 1, 2).diag_embed()


def _whitened_products(x: Tensor, sigma: Tensor, lags: int, root: Root) -> Tensor:
    """The mean of ``z[t] z[t - s]'`` for s = 0..p, where z is ``x`` over the root of Sigma."""
    z = x @ matrix_root(sigma, root)[1].mT
    return torch.stack([z[s:].mT @ z[: max(len(z) - s, 0)] for s in range(lags + 1)]) / len(z)
