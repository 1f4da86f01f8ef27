"""``observations=``: the series are counts, and the other parts describe their log rates."""

import numpy as np
import pandas as pd
from torch import Tensor

from ..distributions import stand_ins

LOG_RATE = "log_rate"
_LEAST_SPREAD = 1e-8  # of a gamma factor's variance, whose inverse must be finite
_LARGE_SIZE = 1e3  # from here differences of lgamma lose digits, and Stirling's series does not


def check_count_data(table: pd.DataFrame, whose: str = "") -> None:
    """Refuse a cell that is no count, by name."""
    for row, col in np.argwhere((table < 0) | (table % 1 > 0)):
        raise ValueError(
            f"{table.columns[col]!r}{whose} is {table.iat[row, col]:.15g} at {table.index[row]}, "
            "which is no count. Counts are whole numbers from zero up, with NaN where there is "
            "none. Correct the cell, or leave out observations."
        )


def rough_log_rates(counts: Tensor) -> Tensor:
    """Series that stand for ``(..., time, m)`` counts wherever a start or a scale is needed.

    They are the logs of large counts. For rare events they have the log rate's level, and an sd of
    about one.
    """
    rate = stand_ins(counts)[0]
    return rate.log() + (counts - rate) / (rate * (rate + 1)).sqrt()


def gamma_variance(overdispersion: Tensor) -> Tensor:
    """That of the factor, of mean one, by which a negative binomial count's rate is multiplied."""
    return overdispersion.square() + _LEAST_SPREAD


def count_log_density(counts: Tensor, log_rate: Tensor, spread: Tensor | None) -> Tensor:
    """Poisson's; or the negative binomial's, whose variance is ``rate + spread * rate^2``."""
    common = counts * log_rate - (counts + 1).lgamma()
    if spread is None:
        return common - log_rate.exp()
    size = 1 / spread
    norm = (counts + size).lgamma() - size.lgamma() + counts * spread.log()
    stirling = (counts + size - 0.5) * (counts * spread).log1p() - counts
    norm = norm.where(size < _LARGE_SIZE, stirling + (1 / (counts + size) - spread) / 12)
    return common + norm - (counts + size) * (spread * log_rate.exp()).log1p()
