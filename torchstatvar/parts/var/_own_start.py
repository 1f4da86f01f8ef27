"""A first guess from each series' own lags, for a table that says little of the links."""

import torch
from torch import Tensor

from ...maps import own_coefficients, partial_autocorrelations
from ...process.definitions import lagged

_ROWS_A_SERIES = 3


def is_wide(y: Tensor) -> bool:
    """Whether there are so few rows that a prior says more of each link than the data can."""
    return len(y) < _ROWS_A_SERIES * y.shape[1]


class OwnLags:
    """An autoregression for each of the complete, zero-mean series ``y``, by Yule-Walker.

    Attributes:
        pacf: ``(p, m)`` partial autocorrelations.
        errors: ``(n, m)`` what they leave.
    """

    def __init__(self, y: Tensor, lags: int) -> None:
        past = lagged(y, lags).unflatten(-1, (lags, -1))
        gamma = torch.cat([y[:, None], past], 1).mul(y[:, None]).mean(0).mT
        gamma[:, 0] += 1e-8
        self.y, self.lags = y, lags
        self.pacf = partial_autocorrelations(gamma[..., None, None], "cholesky")[..., 0, 0].mT
        self.errors = y - (past * own_coefficients(self.pacf)).sum(1)

    def suffices(self) -> bool:
        """Whether the corrected Akaike criterion prefers these to a VAR by least squares."""
        (n, m), past = self.y.shape, lagged(self.y, self.lags)
        if (spare := n - m * (self.lags + 1) - 1) <= 0 or is_wide(self.y):
            return True
        errors = self.y - past @ (torch.linalg.pinv(past) @ self.y)
        own, full = (torch.logdet(x.mT @ x) for x in (self.errors, errors))
        return not own - full > m * (n + m * self.lags) / spare - m * (n + self.lags) / (n - m)
