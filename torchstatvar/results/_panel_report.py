"""A panel on one screen."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._report import SERIES_SHOWN, Section, convergence, describe, intervals, section
from .posterior import Fitted, walk

_DRAWS = 200  # enough for two digits, and quick if they are made on demand
_OWN_LAGS = {"phi": "population", "phi_spread": "sd between members"}


def panel_report(
    whole: Fitted, tables: Mapping[Hashable, pd.DataFrame], settings: dict[str, Any]
) -> list[Section]:
    """What was fitted, whether to trust it, and how the members' own lags differ."""
    lengths = set(map(len, tables.values()))
    rows = f"{min(lengths)} to {max(lengths)}" if len(lengths) > 1 else min(lengths)
    fit = replace(whole, settings=settings)
    sections = describe(fit, f"{len(tables)} members of {rows} rows")
    sections.append(section("Convergence", convergence, fit))
    if names := [name for name in _OWN_LAGS if name in fit.posterior]:
        first = fit.posterior[names].isel(lag=0, row=slice(SERIES_SHOWN), col=slice(SERIES_SHOWN))
        runs = [run.to_dataarray().values for run in walk(first, fit.data.shape[1] ** 2, _DRAWS)]
        own = np.hstack(runs).diagonal(0, 2, 3).swapaxes(0, 1)
        mean = pd.DataFrame(own.mean(0), names, first["row"].values).rename(_OWN_LAGS)
        text = "Each series' weight on its last value (90% interval):"
        sections.append(Section("Own lag", text, intervals(mean, own)))
    return sections
