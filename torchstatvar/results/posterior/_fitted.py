"""What a fit holds, and the law that this implies."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ...data import Names, Table, local_clock, positions
from ...parts import Law, Rows, law_from


@dataclass(eq=False, repr=False, kw_only=True)
class Fitted:
    """The fields of a ``Fit``, which documents them."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    data: pd.DataFrame
    exog: pd.DataFrame | None
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    complete: bool = True
    extras: dict[str, xr.Dataset] = field(default_factory=dict)
    guide: torch.nn.Module | None = None


def table_of(fit: Fitted) -> Table:
    """The table that was fitted, with which all later input is matched."""
    return Table([fit.data], None if fit.exog is None else [fit.exog])


def law_of(fit: Fitted) -> Law:
    """The law of the first draw, which has the sizes of all. It reads nothing until asked."""
    return law_from(fit.posterior.isel(chain=0, draw=slice(1)), fit.settings)


def fitted_rows(fit: Fitted) -> Rows:
    """The rows that were fitted, as a law takes them."""
    return rows_of(fit, fit.data.to_numpy(), table_of(fit).regressors())


def rows_of(fit: Fitted, values: np.ndarray, exog: pd.DataFrame) -> Rows:
    """Rows that begin with the fitted ones, as a law takes them. ``exog`` has their labels."""
    clock = local_clock(exog.index) if fit.settings.get("local_clock") else None
    if late := fit.settings.get("first_time"):  # of a panel's member
        clock = late + (np.arange(len(exog)) if clock is None else clock)
    return Rows(values, exog.to_numpy(), clock=clock)


def choose_latent(
    fit: Fitted, names: Names, argument: str = "series"
) -> tuple[list[int], np.ndarray]:
    """As :func:`choose`, among the VAR's own variables, after which the shocks are named."""
    known = np.array(law_of(fit).latent_names or fit.data.columns, dtype=object)
    at = positions(known.tolist(), names, argument)
    return at, known[at]


def choose(fit: Fitted, names: Names, argument: str = "series") -> tuple[list[int], np.ndarray]:
    """The positions of some of the fit's series, and their labels."""
    at = positions(fit.data.columns, names, argument)
    return at, np.array(fit.data.columns[at], dtype=object)
