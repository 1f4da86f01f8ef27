"""What a panel's draws hold: the population, the spread about it, and every member."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch

from ...data import Scaling
from ...maps import Root, to_var
from .._law import Law, Paths, Rows, as_float64
from ..laws import VARLaw

MEMBER = "member_"
_KEPT = ("phi", "sigma", "mean", "beta", "a")  # of each member; the rest follows from these
_MATRICES = ("lag", "row", "col")


class PanelLaw(Law):
    """It says nothing of rows itself: each member has a ``VARLaw``, and so has the centre."""

    kind = "panel"
    dims: ClassVar = {
        **VARLaw.dims,
        "spread": _MATRICES,
        "spread_level": ("lag", "entry"),
        "phi_spread": _MATRICES,
        "mean_spread": ("series",),
        "beta_spread": ("regressor", "series"),
        "noise_spread": ("series",),
        "correlation_spread": (),
        **{MEMBER + name: ("member", *VARLaw.dims[name]) for name in _KEPT},
    }
    of_members = tuple(MEMBER + name for name in _KEPT)
    internal = (*VARLaw.internal, *of_members)
    derived = (*VARLaw.derived, MEMBER + "phi", "phi_spread")

    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        raise self._lacks("rows of its own: ask one of its members")

    def completed(self, own: Mapping[str, np.ndarray], root: Root) -> dict[str, np.ndarray]:
        """All the arrays of a member's ``VARLaw``, from those that a panel keeps."""
        units = self.unit[:, None] * self.unit
        dyn = to_var(as_float64(own["a"]), as_float64(own["sigma"]) / units, root=root, check=False)
        return {**own, "gamma0": (dyn.gamma0 * units).numpy(), "pacf": dyn.pacf.numpy()}


def member_in_data_units(
    values: Mapping[str, np.ndarray], scaling: Scaling, *, mean: bool
) -> dict[str, Any]:
    """From "a", "phi", "sigma" and "coef" on the fitted scale to what a panel keeps of a member."""
    unit = scaling.scale
    level, beta = split_coef(values["coef"], scaling, mean=mean)
    return {
        "a": values["a"],
        "phi": values["phi"] * (unit[:, None] / unit),
        "sigma": values["sigma"] * (unit[:, None] * unit),
        "mean": scaling.centre + level - scaling.exog_centre @ beta,
    } | ({"beta": beta} if beta.shape[-2] else {})


def split_coef(coef: np.ndarray, scaling: Scaling, *, mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """The level and the slopes among ``(..., k, m)`` coefficients, in the data's units."""
    level, slopes = np.split(coef * scaling.scale, [int(mean)], -2)
    return level.sum(-2), slopes / scaling.exog_scale[:, None]
