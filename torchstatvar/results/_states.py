"""What the rows so far say of the state, when it cannot be read off them: gaps, and VARMA."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..maps import spectral_radius
from ..maps._companion import solve_lyapunov
from ..process._impute import impute
from ..process._kalman import kalman_filter, kalman_sample
from ..process._state_space import StateSpace
from ._draws import Chunk, state_size

if TYPE_CHECKING:
    from ._fit import Fit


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


def filter_doubles(fit: "Fit", rows: int) -> int:
    """The numbers that the Kalman filter holds for one draw."""
    return (rows + 30) * state_size(fit) ** 2 // 2


def state_space(chunk: Chunk, x: Tensor) -> StateSpace:
    """The model of ``(draw, time, m)`` rows ``x``, for the Kalman filter."""
    model = chunk.model
    if chunk.theta is None and chunk.stationary:
        return StateSpace.of(chunk.dynamics)
    transition, noise = model.matrices()
    if chunk.stationary:
        radius = float(spectral_radius(chunk.phi).max())
        start = solve_lyapunov(transition, noise, radius=radius if radius < 1 else None)
    elif x[:, : model.lags].isnan().any():
        raise ValueError(
            f"This prior has no stationary law to start from, so it needs {model.lags} complete "
            "rows in a run, and the data have none."
        )
    else:
        start = model.eye(model.size)  # any will do: p complete rows then fix the state
    observe = model.eye(model.dim, model.size)[None]
    return StateSpace(transition, noise, start, observe, observe.new_zeros(1, model.dim, 1))


def filtered(chunk: Chunk, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The state's mean and variance after each row of ``x`` from the p-th; None for no variance."""
    lags = chunk.model.lags
    if chunk.theta is None and not x.isnan().any():
        return x.unfold(1, lags, 1).flip(-1).mT.flatten(-2), None
    mean, cov = kalman_filter(state_space(chunk, x), x)
    return mean[:, lags - 1 :], cov[:, lags - 1 :]


def draw_rows(
    chunk: Chunk, x: Tensor, copies: int, generator: torch.Generator
) -> tuple[Tensor, Tensor | None]:
    """Joint draws, ``(copies, draw, time, m)``, of ``x`` without gaps, and of a VARMA's states."""
    if chunk.theta is None and not x.isnan().any():
        return x.expand(copies, *x.shape), None
    if chunk.theta is None and chunk.stationary:
        return impute(chunk.dynamics, x.expand(copies, *x.shape), generator=generator), None
    states = kalman_sample(state_space(chunk, x), x, (copies,), generator=generator)
    return torch.where(x.isnan(), states[..., : x.shape[-1]], x), states
