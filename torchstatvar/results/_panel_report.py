"""A panel on one screen."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._report import SERIES_SHOWN, Section, convergence_text, model_text, series_names, short_name
from .posterior import Fitted, walk

_DRAWS = 200  # enough for two decimals, and quick if they are made on demand


def panel_report(
    whole: Fitted, tables: Mapping[Hashable, pd.DataFrame], settings: dict[str, Any]
) -> list[Section]:
    """What was fitted, whether to trust it, and how the members' own lags differ."""
    lengths = [len(frame) for frame in tables.values()]
    rows = f"{min(lengths)}" + f" to {max(lengths)}" * (max(lengths) > min(lengths))
    data = f"{len(tables)} members of {rows} rows, {whole.data.shape[1]} series "
    data += f"({series_names(whole.data)})"
    if gaps := int(whole.data.isna().to_numpy().sum()):
        data += f", {gaps} value(s) missing"
    data += "." if whole.exog is None else f". Regressors: {series_names(whole.exog)}."
    shown = replace(whole, settings=settings)
    return [
        Section("Data", data),
        Section("Model", model_text(shown)),
        Section("Convergence", convergence_text(shown)),
        Section(
            "Own lag", "Each series' weight on its last value (90% interval):", _own_lags(whole)
        ),
    ]


def _own_lags(whole: Fitted) -> pd.DataFrame:
    columns = {}
    for title, name in (("population", "phi"), ("sd between members", "phi_spread")):
        runs = walk(whole.posterior[[name]], whole.data.shape[1] ** 2, _DRAWS)
        own = np.concatenate([run[name][:, 0].values.diagonal(0, 1, 2) for run in runs])
        cells = zip(own.mean(0), *np.quantile(own, [0.05, 0.95], axis=0), strict=True)
        columns[title] = [f"{x:.2f} ({low:.2f}, {high:.2f})" for x, low, high in cells]
    return pd.DataFrame(columns, [short_name(name) for name in whole.data]).head(SERIES_SHOWN)
