"""What a model's arguments meant in earlier formats, for the sake of runs that began then.

Nothing here may change: it describes checkpoints that exist.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..parts import Autoregression, Model, SeriesModel, Values
from ..parts.panel import Pooling, sample_spread
from ..priors import Adaptive, AnchoredSigma, HierarchicalSigma, Prior, on_diagonals

_MAX_NARROW_DIM = 64
_MIN_ROWS_A_SERIES = 3  # with as many, a table is not wide
_PRIOR_ROWS = 0.1  # of a series' whole variance, so that one with hardly any rows has a scale
_FLOOR = 2.0  # of the links' scales, over their prior median


def as_released(model: Model, version: int) -> Model:
    """The model that the same arguments gave in format 1 or 2."""
    if not isinstance(model, SeriesModel):
        return model
    model = SeriesModel(
        model.y, model.exog, model.spec._replace(prior=on_diagonals(model.spec.prior))
    )
    state, last = model.parts[0], model.parts[-1]
    if version == 2 and model.spec.kind == "var" and isinstance(state, Autoregression):
        state.prior = anchored(state.prior, model.deviations, model.spec.lags)
    if isinstance(last, Pooling):
        last.__class__ = _ReleasedPooling
    return model


class _ReleasedPooling(Pooling):
    """The levels of the spread were log-normal, and the entries lay wider about them."""

    def sample_spread_of_a(self) -> Values:
        level = sample_spread("spread_level", self.level_median)
        return {"spread_level": level, "spread": sample_spread("spread", self.by_entry(level), 0.5)}


def anchored(prior: Any, x: Tensor, lags: int) -> Any:
    """``prior`` as format 2 had it for a Gaussian VAR of the ``(n, m)`` deviations ``x``.

    On a wide table it fixed the sites of ``HierarchicalSigma`` at what the series' own lags leave.
    """
    rows, dim = x.shape
    if dim <= _MAX_NARROW_DIM or rows >= _MIN_ROWS_A_SERIES * dim or not isinstance(prior, Prior):
        return prior
    if type(prior.sigma) is not HierarchicalSigma or not prior.sigma.anchor:
        return prior
    errors = _own_errors(x, lags)
    squares = errors.square().nansum(0) + _PRIOR_ROWS * x.square().nanmean(0)
    spare = ((errors == errors).sum(0) - lags).clamp(min=0).to(x.dtype)
    variances = squares / (spare + _PRIOR_ROWS)
    if isinstance(prior, Adaptive):  # whose links took a share of each variance
        scales = _FLOOR * prior.scale / np.arange(1, lags + 1) ** prior.decay
        prior, variances = prior._with(_floor=_FLOOR), variances / (1 + float(scales @ scales))
    return prior._with(sigma=AnchoredSigma(tuple(variances.tolist())))


def _own_errors(x: Tensor, lags: int) -> Tensor:
    """What least squares on its own lags leaves of each series; NaN where any of those is."""
    windows = torch.nn.functional.pad(x.mT, (lags, 0), value=torch.nan).unfold(-1, lags + 1, 1)
    complete = ~windows.isnan().any(-1, keepdim=True)
    past, now = windows.where(complete, 0.0).split([lags, 1], -1)
    return (now - past @ (torch.linalg.pinv(past) @ now)).where(complete, torch.nan)[..., 0].mT
