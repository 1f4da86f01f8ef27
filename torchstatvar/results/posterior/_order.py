"""The posterior distribution of the order, by the rule of Binks, Heaps et al."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ._draws import walk

if TYPE_CHECKING:
    from .._fit import Fit

_CONFIDENCE = 0.99


def order_probabilities(fit: "Fit") -> pd.Series:
    """The share of draws of each order from 0 to ``lags``.

    A draw's order is the last lag at which an entry of P reaches ``z / sqrt(n)``, where z is such
    that m^2 sample partial autocorrelations of white noise all stay below it 99 times in 100.
    The rule is meant for a prior that shrinks late lags; under others it overstates the order.
    """
    lags, dim = fit.settings["lags"], fit.data.shape[1]
    if lags and "pacf" not in fit.posterior:
        raise ValueError(
            "order() reads partial autocorrelations, which only stationary priors have. "
            "Fit again with prior=priors.UnknownOrder()."
        )
    rows = int(fit.data.notna().any(axis=1).sum())
    threshold = ndtri((1 + _CONFIDENCE ** (1 / dim**2)) / 2) / math.sqrt(rows)
    counts = np.zeros(lags + 1) if lags else np.ones(1)
    for run in walk(fit.posterior, lags * dim**2) if lags else ():
        active = (np.abs(run["pacf"].values) >= threshold).any((-2, -1))
        counts += np.bincount((active * np.arange(1, lags + 1)).max(-1), minlength=lags + 1)
    index = pd.RangeIndex(lags + 1, name="order")
    return pd.Series(counts / counts.sum(), index, name="probability")
