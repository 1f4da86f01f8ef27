"""The posterior distribution of the order, by the rule of Binks, Heaps et al."""

import math

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ._draws import laws
from ._fitted import Fitted, law_of

_CONFIDENCE = 0.99


def order(fit: Fitted) -> pd.Series:
    """The posterior probability of each autoregressive order from 0 to ``lags``.

    A draw's order is the last lag at which an entry of P reaches ``z / sqrt(n)``, where z is such
    that m^2 sample partial autocorrelations of white noise all stay below it 99 times in 100.
    The rule is meant for a prior that shrinks late lags; under others it overstates the order.
    """
    _, lags, dim, _ = law_of(fit).partial_autocorrelations().shape
    if not (rows := int(fit.data.notna().any(axis=1).sum())):
        raise ValueError("This fit has no rows to judge an order by. For a panel's, ask the panel.")
    threshold = ndtri((1 + _CONFIDENCE ** (1 / dim**2)) / 2) / math.sqrt(rows)
    counts = np.zeros(lags + 1)
    for law in laws(fit):
        active = (np.abs(law.partial_autocorrelations().numpy()) >= threshold).any((-2, -1))
        orders = (active * np.arange(1, lags + 1)).max(-1, initial=0)
        counts += np.bincount(orders, minlength=lags + 1)
    index = pd.RangeIndex(lags + 1, name="order")
    return pd.Series(counts / counts.sum(), index, name="probability")
