"""The forecast to beat."""

from typing import Any

import numpy as np

from ..data import make_table
from ..models.laws import VARLaw
from ._fit import Fit
from .posterior import label, table_coordinates


def white_noise(data: Any, *, mean: bool = True) -> Fit:
    """Independent rows with the sample covariance of the complete ones, as a point estimate.

    The mean is the sample mean, or zero if not ``mean``.

    >>> white_noise([[1.0], [2.0], [3.0]]).forecast(1).mean.iat[0, 0].item()
    2.0
    """
    table = make_table(data).frame
    rows, m = table.dropna().to_numpy(), table.shape[1]
    if len(rows) <= m:
        raise ValueError(f"White noise needs more complete rows than series: {len(rows)} of {m}.")
    sigma, zeros = np.atleast_2d(np.cov(rows.T)), np.zeros((1, m, m))
    level = table.mean().to_numpy() * mean
    draw = {"phi": zeros, "sigma": sigma, "gamma0": sigma, "mean": level, "a": zeros, "pacf": zeros}
    coords = table_coordinates(list(table), []) | {"lag": [1]}
    posterior = label({name: x[None, None] for name, x in draw.items()}, coords, VARLaw.dims)
    settings = {
        "method": "moments",
        "prior": None,
        "lags": 1,
        "ma_lags": 0,
        "mean": mean,
        "standardize": True,
        "chains": 1,
        "draws": 1,
        "law": VARLaw.kind,
        "scale": np.sqrt(sigma.diagonal()).tolist(),
        "info": {},
    }
    return Fit(
        posterior=posterior,
        sample_stats=label({}),
        data=table,
        exog=None,
        settings=settings,
    )
