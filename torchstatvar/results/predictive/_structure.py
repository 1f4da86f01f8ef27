"""What the parameters imply, draw by draw: responses, second moments and roots.

Every result is in the data's units, and has the dimension ``sample`` first. ``draws`` thins the
posterior evenly to at most that many.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import Names, check_horizon, choose
from ...maps import side_by_side, solve_lyapunov, spectral_radius
from ...process import Recursion, Shocks, companion_roots, extend_covariances, shares, spectral_root
from ...process import half_lives as half_lives_of
from ...process import impact as impact_of
from ..posterior import Chunk, as_tensor, chunks, collect, is_stationary_by_construction, state_size

if TYPE_CHECKING:
    from .._fit import Fit


def impulse_responses(
    fit: "Fit",
    steps: int = 20,
    *,
    kind: Shocks = "cholesky",
    responses: Names = None,
    shocks: Names = None,
    cumulative: bool = False,
    draws: int | None = None,
) -> xr.DataArray:
    """``(sample, step, response, shock)``, from step 0, the impact, to ``steps``.

    Args:
        steps: the last horizon.
        kind: "cholesky" for orthogonal shocks of one sd, in the order of the table's columns;
            "generalized" for shocks of one sd that bring their correlated errors with them;
            "unit" for an error of one of the data's units in one series alone.
        responses: the series whose responses to keep; all by default.
        shocks: the shocks to keep; all by default.
        cumulative: whether to sum over the steps, as for the level of a differenced series.
        draws: thins the posterior to at most this many draws.
    """
    check_horizon("steps", steps, 0)
    rows, row_names = choose(fit, responses, "responses")
    cols, col_names = choose(fit, shocks, "shocks")

    def compute(chunk: Chunk) -> Tensor:
        model = chunk.model
        impact = impact_of(model, kind) / (chunk.unit if kind == "unit" else 1)
        values = model.weights(steps + 1, model.eye(model.dim)[rows]) @ impact[:, None][..., cols]
        return (values.cumsum(1) if cumulative else values) * chunk.unit[rows, None]

    coords = {"step": np.arange(steps + 1), "response": row_names, "shock": col_names}
    work = len(rows) * ((steps + 1) * fit.data.shape[1] + state_size(fit))
    return collect(fit, "impulse_responses", compute, coords, 2 * work, draws)


def variance_decomposition(
    fit: "Fit",
    steps: int = 20,
    *,
    kind: Shocks = "cholesky",
    responses: Names = None,
    draws: int | None = None,
) -> xr.DataArray:
    """Each shock's share of the forecast variance, ``(sample, step, response, shock)``.

    The steps run from 1, and the shares sum to one. ``kind`` is "cholesky" or "generalized"; the
    arguments are those of :meth:`impulse_responses`.
    """
    check_horizon("steps", steps)
    rows, names = choose(fit, responses, "responses")

    def compute(chunk: Chunk) -> Tensor:
        model = chunk.model
        return shares(model, model.weights(steps, model.eye(model.dim)[rows]), kind)

    coords = {"step": np.arange(1, steps + 1), "response": names, "shock": choose(fit, None)[1]}
    work = len(rows) * (steps * fit.data.shape[1] + state_size(fit))
    return collect(fit, "variance_decomposition", compute, coords, 3 * work, draws)


def autocovariances(
    fit: "Fit", lags: int = 20, *, series: Names = None, draws: int | None = None
) -> xr.DataArray:
    """``(sample, lag, row, col)``: ``Cov(y[t, row], y[t + lag, col])``, from lag 0 to ``lags``.

    A draw that is not stationary has none, and gives NaN with a warning.
    """
    check_horizon("lags", lags, 0)
    rows, names = choose(fit, series)

    def compute(chunk: Chunk, model: Recursion, radius: float | None) -> Tensor:
        if chunk.stationary and chunk.theta is None:
            cross = side_by_side(chunk.dynamics.gamma[:, :-1].mT)
        else:
            cross = solve_lyapunov(*model.matrices(), radius=radius)[:, : model.dim]
        values = extend_covariances(model, cross, lags)[..., rows, :][..., rows]
        return values * chunk.unit[rows] * chunk.unit[rows, None]

    coords = {"lag": np.arange(lags + 1), "row": names, "col": names}
    work = 2 * (lags + 1) * fit.data.shape[1] ** 2 + 10 * state_size(fit) ** 2
    result = collect(fit, "autocovariances", _where_stationary(compute), coords, work, draws)
    return _warn_of_missing(result)


def spectral_density(
    fit: "Fit",
    frequencies: Sequence[float] | np.ndarray | None = None,
    *,
    series: Names = None,
    draws: int | None = None,
) -> xr.DataArray:
    """The complex spectral density matrix, ``(sample, frequency, row, col)``.

    ``frequencies`` are in cycles a step: by default 65 of them, from 0 to 1/2. The integral from
    -1/2 to 1/2 is ``gamma0``. A draw that is not stationary gives NaN, with a warning.
    """
    grid = np.linspace(0, 0.5, 65) if frequencies is None else np.atleast_1d(frequencies)
    if grid.ndim != 1 or grid.dtype.kind not in "fiu" or not (np.abs(grid) <= 0.5).all():
        raise ValueError("frequencies must be numbers from -0.5 to 0.5, in cycles a step.")
    rows, names = choose(fit, series)

    def compute(chunk: Chunk, model: Recursion, radius: float | None) -> Tensor:
        root = spectral_root(model, as_tensor(grid))[..., rows, :]
        root = root * chunk.unit[rows, None]
        return root @ root.mH

    coords = {"frequency": grid, "row": names, "col": names}
    work, masked = 8 * len(grid) * fit.data.shape[1] ** 2, _where_stationary(compute)
    return _warn_of_missing(collect(fit, "spectral_density", masked, coords, work, draws, complex))


def roots(fit: "Fit", *, draws: int | None = None) -> xr.DataArray:
    """The companion matrix's complex eigenvalues, ``(sample, root)``, largest modulus first."""
    return _by_root(fit, "roots", companion_roots, draws, complex)


def half_lives(fit: "Fit", *, draws: int | None = None) -> xr.DataArray:
    """The steps in which each of the :meth:`roots` halves; infinite if it does not decay."""
    return _by_root(fit, "half_lives", half_lives_of, draws, float)


def prob_stationary(fit: "Fit", *, draws: int | None = None) -> float:
    """The posterior probability of stationarity: one by construction, but for the comparators."""
    if is_stationary_by_construction(fit):
        return 1.0
    radii = [spectral_radius(chunk.phi) for chunk in chunks(fit, state_size(fit) ** 2, draws)]
    return float((torch.cat(radii) < 1).double().mean())


def _by_root(
    fit: "Fit", name: str, function: Callable[[Tensor], Tensor], draws: int | None, dtype: type
) -> xr.DataArray:
    count = fit.data.shape[1] * fit.settings["lags"]
    coords, work = {"root": np.arange(1, count + 1)}, 2 * count**2
    return collect(fit, name, lambda x: function(x.phi)[:, :count], coords, work, draws, dtype)


def _where_stationary(
    compute: Callable[[Chunk, Recursion, float | None], Tensor],
) -> Callable[[Chunk], Tensor]:
    """Run ``compute(chunk, model, largest radius)`` on the stationary draws; NaN for the others."""

    def masked(chunk: Chunk) -> Tensor:
        if chunk.stationary and chunk.theta is None:
            return compute(chunk, chunk.model, None)
        radius = spectral_radius(chunk.phi)
        good = radius < 1
        model = chunk.model._replace(row=chunk.model.row * good[:, None, None])
        values = compute(chunk, model, float((radius * good).max()))
        return torch.where(good[:, None, None, None], values, torch.nan)

    return masked


def _warn_of_missing(result: xr.DataArray) -> xr.DataArray:
    if missing := int(np.isnan(result.values[:, :1, 0, 0]).sum()):
        warnings.warn(
            f"{missing} of {len(result)} draws are not stationary, so their {result.name} are NaN.",
            RuntimeWarning,
            stacklevel=3,
        )
    return result
