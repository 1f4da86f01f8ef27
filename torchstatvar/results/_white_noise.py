"""The forecast to beat."""

from typing import Any

import numpy as np
import pandas as pd

from ..data import listing, make_table
from ..parts import Spec, arrays_of, factor_names
from ._fit import Fit
from .posterior import label, table_coordinates


def white_noise(data: Any, *, mean: bool = True, usual: pd.DataFrame | None = None) -> Fit:
    """Independent rows with the sample covariance of the complete ones, as a point estimate.

    If that is singular, as in a table with more series than complete rows, the series are
    independent of each other too, and each has the sample variance of all its values.

    Args:
        data: a ``(time, m)`` table, which may have gaps.
        mean: whether the mean is the sample mean, rather than zero.
        usual: the columns "mean" and "sd" by series, for any that has too few values for its own.

    Returns:
        A ``Fit`` of one draw.

    >>> white_noise([[1.0], [2.0], [3.0]]).forecast(1).mean.iat[0, 0].item()
    2.0
    """
    table = make_table(data).frame
    own = pd.DataFrame({"mean": table.mean(), "sd": table.std().where(table.nunique() > 1)})
    level, sd = (own if usual is None else own.fillna(usual)).to_numpy().T
    if (flat := ~(sd > 0)).any():
        raise ValueError(f"White noise needs series that vary, not {listing(table.columns[flat])}.")
    rows, m = table.dropna().to_numpy(), table.shape[1]
    coords = table_coordinates(list(table), []) | {"lag": [1]}
    if len(rows) > m and np.linalg.matrix_rank((rows - rows[0]) / sd) == m:
        spec, sigma = Spec(None, 1), np.atleast_2d(np.cov(rows.T))
        sd, draw = np.sqrt(sigma.diagonal()), {"gamma0": sigma}
    else:  # a factor on which nothing loads keeps every cost linear in the series
        spec, sigma = Spec(None, 1, factors=1), np.eye(1)
        draw = {"loadings": np.zeros((m, 1)), "measurement_sd": sd, "signal_share": np.zeros(m)}
        coords |= dict.fromkeys(("factor", "row", "col"), factor_names(1))
    draw |= dict.fromkeys(("phi", "a", "pacf"), np.zeros((1, *sigma.shape)))
    draw |= {"sigma": sigma, "mean": level * mean}
    posterior = label(
        {name: x[None, None] for name, x in draw.items()},
        coords,
        {k: x.axes for k, x in arrays_of(spec).items()},
    )
    settings = {
        "method": "moments",
        "prior": None,
        "lags": 1,
        "ma_lags": 0,
        "mean": mean,
        "standardize": True,
        "chains": 1,
        "draws": 1,
        "law": spec.kind,
        "factors": spec.factors,
        "scale": sd.tolist(),
        "info": {},
    }
    return Fit(
        posterior=posterior,
        sample_stats=label({}),
        data=table,
        exog=None,
        settings=settings,
    )
