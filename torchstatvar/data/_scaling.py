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

    def to_data_units(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws with any leading dimensions, rescaled, with "coef" split into "mean" and "beta"."""
        values = dict(values)
        batch, k = values["sigma"].shape[:-2], len(self.exog_scale)
        for name in ("phi", "theta"):
            if name in values:
                values[name] = values[name] * (self.scale[:, None] / self.scale)
        for name in ("sigma", "gamma0"):
            if name in values:
                values[name] = values[name] * (self.scale[:, None] * self.scale)
        coef = values.pop("coef", np.zeros((*batch, 0, len(self.scale)))) * self.scale
        level = coef.shape[-2] - k  # 1 where the mean is a parameter, else 0
        beta = coef[..., level:, :] / self.exog_scale[:, None]
        values["mean"] = self.centre + coef[..., :level, :].sum(-2) - self.exog_centre @ beta
        return values | {"beta": beta} if k else values


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.nanmax(np.abs(x), axis=0)  # dividing first keeps squares finite
    return np.nanmean(x / size, axis=0) * size, np.nanstd(x / size, axis=0, ddof=1) * size
