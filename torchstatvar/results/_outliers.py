"""Errors that a Gaussian fit cannot have made, and that therefore bend it."""

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..data import printable
from ..data.time import label
from ..maps import side_by_side
from ..models.laws import GaussianLaw
from ..process.definitions import lagged
from .posterior import Fitted, fitted_rows, law_of

_GROSS = 12.0  # sds: US interest rates reach 10 in 1980 and are fitted well enough; 2020 is 25
_FALSE_ALARM = 1e-5  # for a table of normal errors; it raises the limit where rows are few
_TRIMMED = 0.05  # the share of a series' errors, the largest, that its sd leaves out
_EFFICIENCY = 0.6  # such an sd is at least as steady as a plain one from this share of the rows
_MIN_ROWS = 10  # fewer say too little of what is usual
_NAMED = 3  # rows in a message


def gross_outliers(fit: Fitted) -> str | None:
    """A warning, if a Gaussian fit has gross errors. It reads one draw, and runs no filter."""
    if not isinstance(law := law_of(fit), GaussianLaw):
        return None
    with torch.device("cpu"):
        sizes = _sizes(law.phi[0], law.deviations(fitted_rows(fit))[0])
    if not len(rows := np.flatnonzero(sizes.any(1))):
        return None
    named = [
        f"{label(fit.data.index[t])} ({fit.data.columns[sizes[t].argmax()]!r}, "
        f"{sizes[t].max():.0f} sds)"
        for t in sorted(sorted(rows, key=lambda t: -sizes[t].max())[:_NAMED])
    ]
    others = f", and at {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    return printable(
        f"The errors hold a gross outlier at {', '.join(named)}{others}. Under Gaussian noise one "
        "such row can bend the coefficients and widen every interval. Check the data there, or fit "
        "with noise='student_t' or noise='stochastic_volatility'."
    )


def _sizes(phi: Tensor, x: Tensor) -> np.ndarray:
    """``(time, m)``: each gross error in usual sds, and zero for the others.

    A gap among a row's lags counts as the mean, and widens the sd by as much as it could matter.
    """
    weights, lags = side_by_side(phi).mT, len(phi)
    errors = (x - lagged(x.nan_to_num(), lags) @ weights).abs()
    errors[:lags] = torch.nan
    doubt = lagged(x.isnan() * x.square().nanmean(0).sqrt(), lags) @ weights.abs()
    sizes = np.zeros(x.shape)
    for size, error, unsure in zip(sizes.T, errors.numpy().T, doubt.numpy().T, strict=True):
        known = np.sort(error[error == error])
        kept = known[: len(known) - math.ceil(_TRIMMED * len(known))]
        if len(known) < _MIN_ROWS or not kept.any():
            continue
        # The mean square of a standard normal that is cut off likewise.
        share = len(kept) / len(known)
        cut = stats.norm.isf((1 - share) / 2)
        variance = np.mean(kept**2) / (1 - 2 * cut * stats.norm.pdf(cut) / share)
        limit = stats.t.isf(_FALSE_ALARM / sizes.size, _EFFICIENCY * len(kept))
        found = error / np.sqrt(variance + unsure**2)
        size[:] = np.where(found > max(limit, _GROSS), found, 0)
    return sizes
