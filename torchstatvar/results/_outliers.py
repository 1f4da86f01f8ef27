"""Errors that a Gaussian fit cannot have made, and that therefore bend it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from ..data import printable
from ..data.time import label
from ..maps import side_by_side
from ..parts import as_float64
from ..parts.laws import GaussianLaw, StateSpaceLaw
from ..process.definitions import lagged
from ._panel import Panel
from .posterior import Fitted, fitted_rows, law_of

_GROSS = 12.0  # sds: US interest rates reach 10 in 1980 and are fitted well enough; 2020 is 25
_FALSE_ALARM = 1e-5  # for a table of normal errors; it raises the limit where rows are few
_TRIMMED = 0.05  # the share of a series' errors, the largest, that its sd leaves out
_EFFICIENCY = 0.6  # such an sd is at least as steady as a plain one from this share of the rows
_MIN_ROWS = 10  # fewer say too little of what is usual
_NAMED = 3  # rows in a message
_OTHER_NOISE = "fit with noise='student_t' or noise='stochastic_volatility'"
_LEAVE_OUT = "set those cells to NaN, which leaves them out"


def gross_outliers(fit: Fitted | Panel) -> str | None:
    """A warning, if a Gaussian fit has gross errors. It reads one draw."""
    with torch.device("cpu"):
        if isinstance(fit, Panel):
            return _message(list(_of_members(fit)), _LEAVE_OUT)
        law, rows = law_of(fit), fitted_rows(fit)
        if isinstance(law, GaussianLaw):
            sizes = _sizes(*_errors(law.phi[0], law.deviations(rows)[0]))
            return _message(list(_named(sizes, fit.data)), _OTHER_NOISE)
        if isinstance(law, StateSpaceLaw):  # whose sds allow for the gaps already
            error, sd, _ = law.errors(rows)
            sizes = _sizes((error / sd)[0].numpy(), np.zeros(rows.values.shape))
            return _message(list(_named(sizes, fit.data)), _LEAVE_OUT)
    return None


def _of_members(panel: Panel) -> Iterator[tuple[float, str]]:
    """A member's own rows may be few, so its usual sd is at least the population's."""
    first = panel.posterior.isel(chain=0, draw=0)
    phi, mean = (first[name].values for name in ("member_phi", "member_mean"))
    least = np.sqrt(first["sigma"].values.diagonal())
    for at, key in enumerate(panel.members):
        table = panel._table.member(at)
        x = table.frame.to_numpy() - mean[at]
        if "member_beta" in first:
            x = x - table.regressors().to_numpy() @ first["member_beta"].values[at]
        sizes = _sizes(*_errors(as_float64(phi[at]), as_float64(x)), least)
        yield from _named(sizes, table.frame, f" of member {key!r}")


def _errors(phi: Tensor, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """A VAR's, without a filter: a gap among the lags counts as the mean. And what that risks."""
    weights, lags = side_by_side(phi).mT, len(phi)
    errors = x - lagged(x.nan_to_num(), lags) @ weights
    errors[:lags] = torch.nan
    spread = x.square().nanmean(0).sqrt().nan_to_num()
    return errors.numpy(), (lagged(x.isnan() * spread, lags) @ weights.abs()).numpy()


def _sizes(errors: np.ndarray, doubt: np.ndarray, least: np.ndarray | float = 0.0) -> np.ndarray:
    """``(time, m)``: each gross error in usual sds, which ``doubt`` widens; zero for the others."""
    errors, counts = np.abs(errors), (errors == errors).sum(0)
    if not (judged := counts >= _MIN_ROWS).any():
        return np.zeros(errors.shape)
    counts = counts.clip(_MIN_ROWS)
    kept = counts - np.ceil(_TRIMMED * counts)
    squares = np.sort(errors, 0) ** 2
    trimmed = squares.sum(0, where=judged & (np.arange(len(errors))[:, None] < kept)) / kept
    # Over the mean square of a standard normal that is cut off likewise.
    cut = stats.norm.isf((1 - kept / counts) / 2)
    variance = np.maximum(trimmed / (1 - 2 * cut * stats.norm.pdf(cut) * counts / kept), least**2)
    found = errors / np.sqrt(np.where(judged & (variance > 0), variance, np.inf) + doubt**2)
    limit = stats.t.isf(_FALSE_ALARM / errors.size, _EFFICIENCY * kept)
    return np.where(found > np.maximum(limit, _GROSS), found, 0)


def _named(sizes: np.ndarray, table: pd.DataFrame, whose: str = "") -> Iterator[tuple[float, str]]:
    """The largest gross error of each row that has one, with words for it."""
    for t in np.flatnonzero(sizes.any(1)):
        size, series = sizes[t].max(), table.columns[sizes[t].argmax()]
        yield size, f"{label(table.index[t])}{whose} ({series!r}, {size:.0f} sds)"


def _message(found: list[tuple[float, str]], remedy: str) -> str | None:
    if not found:
        return None
    worst = sorted(sorted(range(len(found)), key=lambda i: -found[i][0])[:_NAMED])
    others = f", and at {len(found) - _NAMED} more" if len(found) > _NAMED else ""
    return printable(
        f"The errors hold a gross outlier at {', '.join(found[i][1] for i in worst)}{others}. "
        "Under Gaussian noise one such row can bend the coefficients and widen every interval. "
        f"Check the data there, or {remedy}."
    )
