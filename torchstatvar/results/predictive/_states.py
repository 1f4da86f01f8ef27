"""What the rows so far say of the state, when it cannot be read off them: gaps, and VARMA."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...maps import solve_lyapunov, spectral_radius
from ...process import impute, kalman_sample
from ...process.definitions import StateSpace
from ..posterior import Chunk, is_stationary_by_construction, state_size

if TYPE_CHECKING:
    from .._fit import Fit


def relevant_from(fit: "Fit", values: np.ndarray) -> int:
    """The first row of ``values`` that bears on what follows them.

    In a VAR, p complete rows screen off all that came before.
    """
    p = fit.settings["lags"]
    if fit.settings["ma_lags"] or len(values) < p:
        return 0
    complete = ~np.isnan(values).any(1)
    runs = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(complete, p).all(1))
    return int(runs[-1]) if len(runs) else 0


def is_observed(fit: "Fit", values: np.ndarray) -> bool:
    """Whether the state at every row from the p-th is just the last p rows."""
    p = fit.settings["lags"]
    return not fit.settings["ma_lags"] and len(values) >= p and not np.isnan(values).any()


def uncertain_entries(fit: "Fit", values: np.ndarray) -> int:
    """The most entries of the state that are unknown at once, along ``values``."""
    if fit.settings["ma_lags"]:
        return state_size(fit)
    return int(np.convolve(np.isnan(values).sum(1), np.ones(fit.settings["lags"])).max())


def sampler_doubles(fit: "Fit", values: np.ndarray) -> int:
    """The numbers that :func:`draw_rows` holds for one draw."""
    size = state_size(fit)
    if fit.settings["ma_lags"] or not is_stationary_by_construction(fit):
        return 0 if is_observed(fit, values) else (len(values) + 30) * size**2 // 2
    return 5 * values.size + 12 * (size + values.shape[1]) ** 2


def stationary_variance(chunk: Chunk) -> Tensor:
    """Of a VARMA's state."""
    radius = float(spectral_radius(chunk.phi).max())
    return solve_lyapunov(*chunk.model.matrices(), radius=radius if radius < 1 else None)


def _state_space(chunk: Chunk) -> StateSpace:
    model = chunk.model
    # A comparator's rows begin with p complete ones, which fix the state whatever its start.
    start = stationary_variance(chunk) if chunk.stationary else model.eye(model.size)
    observe = model.eye(model.dim, model.size)[None]
    return StateSpace(*model.matrices(), start, observe, observe.new_zeros(1, model.dim, 1))


def draw_rows(
    chunk: Chunk, x: Tensor, copies: int, generator: torch.Generator
) -> tuple[Tensor, Tensor | None]:
    """Joint draws, ``(copies, draw, time, m)``, of ``x`` without gaps, and of a VARMA's states."""
    if chunk.theta is None and not x.isnan().any():
        return x.expand(copies, *x.shape), None
    if chunk.theta is None and chunk.stationary:
        return impute(chunk.dynamics, x.expand(copies, *x.shape), generator=generator), None
    states = kalman_sample(_state_space(chunk), x, (copies,), generator=generator)
    return torch.where(x.isnan(), states[..., : x.shape[-1]], x), states
