"""From an engine's draws to a ``Fit``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from ..data import Scaling
from ..inference import Draws
from ._fit import Fit
from .posterior import Draw, convergence_problems, coordinates, label, one_chain


def assemble(
    result: Draws,
    table: pd.DataFrame,
    regressors: pd.DataFrame,
    scaling: Scaling,
    settings: dict[str, Any],
    site_dims: dict[str, tuple[str, ...]],
) -> Fit:
    """Label the draws, put them in the data's units, and say what is wrong with them."""
    coords = coordinates(list(table), list(regressors), settings["lags"], settings["ma_lags"])
    if result.make_draw is None:
        values = scaling.to_data_units(result.values)
    else:
        values = one_chain(partial(_in_data_units, result.make_draw, scaling), settings["draws"])
    posterior = label(values, coords, site_dims)
    stats = label(result.stats, {}, {})
    problems, extras = list(result.warnings), {}
    if result.incomplete:
        problems.append(f"The fit is incomplete: {result.incomplete}. The draws so far are kept.")
    if result.leftover:
        extras["leftover"] = label(scaling.to_data_units(result.leftover), coords, site_dims)
    if "diverging" in stats:
        problems += convergence_problems(posterior, stats, result.info["max_tree_depth"])
    return Fit(
        posterior=posterior,
        sample_stats=stats,
        data=table,
        exog=regressors if regressors.shape[1] else None,
        settings=settings,
        warnings=problems,
        complete=result.incomplete is None,
        extras=extras,
        guide=result.guide,
    )


def _in_data_units(make: Callable[[int], Draw], scaling: Scaling, index: int) -> Draw:
    return scaling.to_data_units(make(index))
