"""Stand-in validation rows for inputs larger than any in Silverbox's training rows."""

import numba
import numpy as np
import scipy.optimize
import scipy.signal
import torch
from torch import Tensor

_INPUTS, _LAGS, _CUBES = 6, 3, 4  # how many rows back the model reads each term
_SETTLING = 200  # rows in which a simulation forgets that it began at rest
_ROWS = 40_000
_BAND = 200 / (610.35 / 2)  # the inputs reach 200 Hz, and are sampled at 610.35


def louder(training: Tensor, loudest: float) -> Tensor:
    """Noise whose sd grows from zero to ``loudest``, beside a cubic spring's response to it.

    The table and the result are ``(rows, 2)``, the input and then the output. The spring is fitted
    to the training rows; the circuit is one too, so it extrapolates well.
    """
    white = np.random.default_rng(0).normal(size=_ROWS)
    noise = scipy.signal.sosfilt(scipy.signal.butter(9, _BAND, output="sos"), white)
    u = noise / noise.std() * np.linspace(0, loudest, _ROWS)
    y = _respond(_fit(*training.double().numpy().T.copy()), u)
    return torch.tensor(np.column_stack([u, y]), dtype=training.dtype)


def _fit(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients with the least error of simulation, from those of least squares."""
    terms = np.stack([_terms(u, y, t) for t in range(_INPUTS, len(u))])
    start = np.linalg.lstsq(terms, y[_INPUTS:], rcond=None)[0]
    return scipy.optimize.least_squares(
        lambda coef: (_respond(coef, u) - y)[_SETTLING:], start, max_nfev=30
    ).x


@numba.njit
def _respond(coef: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The spring's output, from rest."""
    y = np.zeros(len(u))
    for t in range(_INPUTS, len(u)):
        y[t] = (_terms(u, y, t) * coef).sum()
    return y


@numba.njit
def _terms(u: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
    even = np.array([1.0, y[t - 1] ** 2])
    return np.concatenate(
        (even, u[t + 1 - _INPUTS : t + 1], y[t - _LAGS : t], y[t - _CUBES : t] ** 3)
    )
