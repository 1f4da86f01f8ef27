"""Errors that a Gaussian fit cannot have made, and that therefore bend it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from ..data import printable
from ..data.time import label
from ..maps import side_by_side
from ..parts import Law, Rows, law_from
from ..process import lagged
from ._panel import Panel
from .posterior import Fitted, fitted_rows, law_of

_GROSS = 12.0  # sds: US interest rates reach 10 in 1980 and are fitted well enough; 2020 is 25
_FALSE_ALARM = 1e-5  # for a table of normal errors; it raises the limit where rows are few
_TRIMMED = 0.05  # the share of a series' errors, the largest, that its sd leaves out
_EFFICIENCY = 0.6  # such an sd is at least as steady as a plain one from this share of the rows
_MIN_ROWS = 10  # fewer say too little of what is usual
_NAMED = 3  # rows in a message


def gross_outliers(fit: Fitted | Panel) -> str | None:
    """A warning, if a Gaussian fit has gross errors. It reads one draw."""
    with torch.device("cpu"):
        if not law_of(fit._whole if isinstance(fit, Panel) else fit).spec.is_gaussian:
            return None
        if isinstance(fit, Panel):
            return _message(list(_of_members(fit)))
        return _message(list(_named(_of_rows(law_of(fit), fitted_rows(fit)), fit.data)))


def _of_members(panel: Panel) -> Iterator[tuple[float, str]]:
    """A member's own rows may be few, so its usual sd is at least the population's."""
    first = panel.posterior.isel(chain=0, draw=[0]).compute()
    least = panel._law.read("sigma")[0].diagonal().sqrt().numpy()
    for at, key in enumerate(panel.members):
        fit = panel._member_fit(at, first)
        law = law_from({**first.variables, **panel._own_arrays(first, at)}, fit.settings)
        yield from _named(_of_rows(law, fitted_rows(fit), least), fit.data, f" of member {key!r}")


def _of_rows(law: Law, rows: Rows, least: np.ndarray | float = 0.0) -> np.ndarray:
    """The sizes of their gross errors, as :func:`_sizes` gives them."""
    if not law.spec.is_hidden:
        return _sizes(*_errors(law.phi[0], law.deviations(rows)[0]), least)
    error, sd, _ = law.errors(rows)  # whose sds allow for the gaps already
    return _sizes((error / sd)[0].numpy(), np.zeros(rows.values.shape), np.any(least) * 1.0)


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
    stats = scipy.stats  # which loads only now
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


def _message(found: list[tuple[float, str]]) -> str | None:
    if not found:
        return None
    worst = sorted(sorted(range(len(found)), key=lambda i: -found[i][0])[:_NAMED])
    others = f", and at {len(found) - _NAMED} more" if len(found) > _NAMED else ""
    return printable(
        f"The errors hold a gross outlier at {', '.join(found[i][1] for i in worst)}{others}. "
        "Under Gaussian noise one such row can bend the coefficients and widen every interval. "
        "Check the data there; or set those cells to NaN, which leaves them out; or fit with "
        "noise='student_t' or noise='stochastic_volatility'."
    )
