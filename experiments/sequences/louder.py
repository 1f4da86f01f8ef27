"""Stand-in validation rows for inputs larger than any in Silverbox's training rows."""

import numpy as np
import torch
from torch import Tensor

_LAGS = 10


def louder(training: Tensor, validation: Tensor, gain: float) -> Tensor:
    """The validation input times ``gain``, beside a cubic autoregression's response to it.

    Both tables and the result are ``(rows, 2)``, the input and then the output. The autoregression
    is fitted to the training rows; the circuit is a cubic spring, so it extrapolates well.
    """
    u, y = training.double().numpy().T
    inputs, outputs = (np.lib.stride_tricks.sliding_window_view(x, _LAGS + 1) for x in (u, y))
    coef = np.linalg.lstsq(_terms(inputs, outputs[:, :-1]), outputs[:, -1], rcond=None)[0]
    u, y = gain * validation[:, 0].double().numpy(), np.zeros(len(validation))
    for t in range(_LAGS, len(u)):
        y[t] = _terms(u[t - _LAGS : t + 1], y[t - _LAGS : t]) @ coef
    return torch.tensor(np.column_stack([u, y]), dtype=validation.dtype)


def _terms(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(u[..., :1]), u, y, y**2, y**3], -1)
