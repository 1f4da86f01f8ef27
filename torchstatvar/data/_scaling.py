"""Between the data's units and the scale that is fitted."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Scaling(NamedTuple):
    """The fitted series are ``(y - centre) / scale``, and the regressors likewise."""

    centre: np.ndarray
    scale: np.ndarray
    exog_centre: np.ndarray
    exog_scale: np.ndarray

    @classmethod
    def of(cls, y: pd.DataFrame, exog: pd.DataFrame, *, mean: bool, standardize: bool) -> "Scaling":
        """Sample means and sds (ddof 1) if ``standardize``. Beside a mean, exog is centred."""
        centre, scale = _moments(y.to_numpy())
        exog_centre, exog_scale = _moments(exog.to_numpy())
        if not standardize:
            centre, scale = np.zeros_like(centre), np.ones_like(scale)
        if not (mean or standardize):
            exog_centre, exog_scale = np.zeros_like(exog_centre), np.abs(exog.to_numpy()).max(0)
        return cls(centre, scale, exog_centre, exog_scale)


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.nanmax(np.abs(x), axis=0)  # dividing first keeps squares finite
    return np.nanmean(x / size, axis=0) * size, np.nanstd(x / size, axis=0, ddof=1) * size
